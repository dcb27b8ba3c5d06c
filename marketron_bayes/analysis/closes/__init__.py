"""What do the index's daily closes say, and do the options agree with them?"""
