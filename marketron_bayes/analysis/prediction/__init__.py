"""What is an option worth? Prices, Greeks and densities from a posterior."""
