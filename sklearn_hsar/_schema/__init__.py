"""What each column is: settled at fit from whole columns, and held to in later tables."""
