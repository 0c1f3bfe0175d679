"""What the unlabeled cohort has to tell a posterior."""
