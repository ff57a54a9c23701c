"""An extension of griffe for the API reference, which is read from the source without running it."""

import griffe

import nlmixed


class FilledOptions(griffe.Extension):
    """The functions that build a model share the text of their options, which is put in on import."""

    def on_function_instance(self, *, func, **kwargs):
        if func.path.startswith("nlmixed.api.") and func.name in nlmixed.__all__:
            func.docstring.value = griffe.Docstring(getattr(nlmixed, func.name).__doc__).value
