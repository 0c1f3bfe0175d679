"""From a column of numbers, durations, dates or words to times, and when two are the same."""
