"""LiteLLM: a model group of the `model_list`, and the `router_settings`."""
