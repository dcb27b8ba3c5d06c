"""How the pricing measure differs from the physical one: in flow, in the price of risk and in variance."""
