"""The dashboard and the driver's page. They run operations and show the results, and hold no rule of their own."""
