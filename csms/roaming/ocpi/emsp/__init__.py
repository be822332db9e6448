"""Our side as the provider of drivers (eMSP), with a part for each of OCPI's modules."""
