"""What the products table says of markets, owners, groups and instruments."""
