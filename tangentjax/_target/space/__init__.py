"""The parameters: their structure, their bounds, and the working coordinates."""
