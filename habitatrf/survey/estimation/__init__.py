"""From a survey's counts to abundance and its variance."""
