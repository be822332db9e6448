"""The dashboard's pages about money: a charging session, a tariff, a bill, an invoice and the end of a month."""
