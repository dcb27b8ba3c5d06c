"""What do the VIX's options add, and how well does the model fit them?"""
