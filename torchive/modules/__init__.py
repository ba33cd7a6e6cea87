"""The ``nn.Module``s around the extractor. They work on batches and pass gradients."""
