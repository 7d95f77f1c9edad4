"""Vertex and fragment shaders, in the GLSL of OpenGL 2.1. They smooth their own edges."""

BACKDROP = (
    """
    attribute vec2 corner;
    varying vec2 place;
    void main() {
        place = corner;
        gl_Position = vec4(2.0 * corner.x - 1.0, 1.0 - 2.0 * corner.y, 0.0, 1.0);
    }
    """,
    """
    uniform sampler2D picture;
    varying vec2 place;
    void main() { gl_FragColor = texture2D(picture, place); }
    """,
)

_QUAD = """
    uniform vec3 frame;  // width and height in pixels, and pixels to a point
    attribute vec4 ends;
    attribute float extent;
    attribute vec4 style;
    attribute vec2 corner;
    vec4 project(vec2 point) {
        vec2 share = point * frame.z / frame.xy;
        return vec4(2.0 * share.x - 1.0, 1.0 - 2.0 * share.y, 0.0, 1.0);
    }
"""

AREA = (
    _QUAD
    + """
    varying vec4 colour;
    void main() {
        vec2 top = mix(ends.xy, ends.zw, corner.x);
        colour = style;
        gl_Position = project(vec2(top.x, mix(top.y, extent, corner.y)));
    }
    """,
    """
    varying vec4 colour;
    void main() { gl_FragColor = colour; }
    """,
)

STROKE = (
    _QUAD
    + """
    varying vec4 colour;
    varying vec4 shape;  // in pixels: along and across from the middle, half the length, radius
    void main() {
        vec2 run = ends.zw - ends.xy;
        float half_length = 0.5 * length(run);
        vec2 along = half_length > 1e-4 ? normalize(run) : vec2(1.0, 0.0);
        float reach = 0.5 * extent + 0.5 / frame.z;
        vec2 offset = (2.0 * corner - 1.0) * vec2(half_length + reach, reach);
        vec2 middle = 0.5 * (ends.xy + ends.zw);
        colour = style;
        shape = vec4(offset, half_length, 0.5 * extent) * frame.z;
        gl_Position = project(middle + offset.x * along + offset.y * vec2(-along.y, along.x));
    }
    """,
    """
    varying vec4 colour;
    varying vec4 shape;
    void main() {
        float away = length(vec2(max(abs(shape.x) - shape.z, 0.0), shape.y));
        gl_FragColor = vec4(colour.rgb, colour.a * clamp(shape.w + 0.5 - away, 0.0, 1.0));
    }
    """,
)

SCALP = (
    _QUAD
    + """
    varying vec4 disc;  // place from -1 to 1, radius in pixels, light
    varying vec3 stack;  // the image's number, how many are stacked, and its side in texels
    void main() {
        stack = style.xyz;
        disc = vec4(2.0 * corner - 1.0, 0.5 * (ends.z - ends.x) * frame.z, extent);
        gl_Position = project(mix(ends.xy, ends.zw, corner));
    }
    """,
    """
    uniform sampler2D fields;
    uniform sampler2D colours;
    uniform vec3 card;
    varying vec4 disc;
    varying vec3 stack;
    void main() {
        float up = clamp(0.5 - 0.5 * disc.y, 0.5 / stack.z, 1.0 - 0.5 / stack.z);
        vec2 texel = vec2(0.5 + 0.5 * disc.x, (stack.x + up) / stack.y);
        float value = dot(texture2D(fields, texel), vec4(0.25));
        float level = value * 10.0;
        float away = abs(fract(level) - 0.5) / max(fwidth(level), 1e-4);
        float contour = clamp(1.0 - away, 0.0, 1.0);
        vec3 colour = texture2D(colours, vec2(mix(0.5, value, disc.w), 0.5)).rgb;
        float edge = clamp((1.0 - length(disc.xy)) * disc.z, 0.0, 1.0);
        gl_FragColor = vec4(mix(colour, card, 0.3 * contour + 0.4 * (1.0 - disc.w)), edge);
    }
    """,
)
