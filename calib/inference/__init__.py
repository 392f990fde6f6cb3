"""From a problem and a configuration to a trace. Each sampler has a folder."""
