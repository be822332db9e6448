"""Our side as the operator of chargers (CPO), with a part for each of OCPI's modules."""
