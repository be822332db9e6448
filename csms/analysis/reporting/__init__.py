"""What the offline tools share: reading records, and writing a page about them."""
