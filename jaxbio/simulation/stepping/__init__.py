"""Taking steps across one segment: the methods, the step-size control, and the record of the steps."""
