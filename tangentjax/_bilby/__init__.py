"""The sampler that bilby finds by entry point. Nothing else imports this folder, so bilby stays an extra."""
