"""From a pilot to its spectrum, and what each way there costs."""
