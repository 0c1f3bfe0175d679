"""What a patient's chart would show, predicted from what is known of everyone."""
