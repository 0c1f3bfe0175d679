"""How long each patient was followed: its end, its distribution, and any gap after the visits."""
