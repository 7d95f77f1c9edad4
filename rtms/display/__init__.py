"""The operator's and the participant's windows. They read only the outlets or a run folder."""
