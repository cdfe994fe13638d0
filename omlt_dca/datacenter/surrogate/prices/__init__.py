"""Networks that predict each site's price from the conditions and from the operator's own loads."""
