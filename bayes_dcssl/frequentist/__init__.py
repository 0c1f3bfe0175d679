"""The NPMLE, its influence functions, the working models and the augmentation."""
