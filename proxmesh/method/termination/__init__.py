"""When a solve ends, and with what status. Read `criteria` for the test, and then `driver`."""
