"""Heights as measurements: profiles, levelling and steps."""
