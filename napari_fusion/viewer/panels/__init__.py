"""The parts of the widget. They talk to each other through the session."""
