"""Where other programs meet a process that stays: files, HTTP and MQTT, and metrics. Nothing here knows a model."""
