"""Each node's model, as the PROVIDER/MODEL that LiteLLM's Router insists on."""

import re
from collections import defaultdict
from collections.abc import Sequence

from app.balancers.addresses import labels
from solver.system import Node

# The providers of language models in LiteLLM 1.113 that are in wide use. Any other name before a slash may
# as well be a model's maker, as in meta-llama/Llama-3, which the Router refuses.
PROVIDERS = frozenset(
    """
    ai21 ai21_chat aiml aiohttp_openai amazon_nova anthropic anthropic_text azure azure_ai azure_text baseten
    bedrock cerebras clarifai cloudflare codestral cohere cohere_chat custom custom_openai dashscope
    databricks deepinfra deepseek docker_model_runner featherless_ai fireworks_ai friendliai gemini gigachat
    github github_copilot gradient_ai groq heroku hosted_vllm huggingface hyperbolic infinity jina_ai
    lambda_ai litellm_proxy llamafile lm_studio meta_llama minimax mistral moonshot nebius nlp_cloud novita
    nscale nvidia_nim oci ollama ollama_chat oobabooga openai openai_like openrouter ovhcloud perplexity
    predibase replicate sagemaker sagemaker_chat sambanova sap scaleway snowflake text-completion-openai
    together_ai triton vercel_ai_gateway vertex_ai vertex_ai_beta vllm volcengine voyage wandb watsonx xai
    xinference zai
    """.split()  # noqa: SIM905
)
# Where LiteLLM sends a bare name of these families. Most other servers speak OpenAI's protocol.
_FAMILIES = {"claude": "anthropic", "gemini": "vertex_ai", "command": "cohere_chat"}


def models_of(nodes: Sequence[Node]) -> list[str]:
    """A node's `model`, or else its name. Only letters, digits and a few signs get through."""
    stems = _counted_names(nodes)
    wanted = (node.model or stems.get(node.name, node.name) for node in nodes)
    # LiteLLM replaces a value that starts with os.environ/ by that variable.
    return [labels([each], "._:/@*", 300)[0].replace("os.environ/", "os-environ/") for each in wanted]


def with_provider(model: str) -> str:
    """The model as it is if it names a provider; else under the likeliest one."""
    if model in PROVIDERS:
        # `vllm` would load the model into LiteLLM's own process.
        return f"{'hosted_vllm' if model == 'vllm' else model}/MODEL"
    if model.partition("/")[0] in PROVIDERS:
        return model
    return f"{_FAMILIES.get(model.partition('-')[0], 'openai')}/{model}"


def _counted_names(nodes: Sequence[Node]) -> dict[str, str]:
    """NAME for each of the like nodes NAME-1 to NAME-n, which is what an entry with a `count` stands for."""
    groups: dict[tuple[str, Node], list[str]] = defaultdict(list)
    for node in nodes:
        if match := re.fullmatch(r"(.+)-[0-9]+", node.name):
            groups[match[1], node.behaviour].append(node.name)
    return {
        name: stem
        for (stem, _), names in groups.items()
        if len(names) > 1 and names == [f"{stem}-{number + 1}" for number in range(len(names))]
        for name in names
    }
