"""Fine-tune a Hugging Face model with LoRA adapters from peft, on the full batch.

The task needs no download but the model: given the first line of a docstring from Python's standard
library, name the module that it comes from.
"""

import argparse
import importlib
import inspect
import random
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from peft import LoraConfig, get_peft_model
from torch import Tensor
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from torch_lbfgs import LBFGS, Result, full_batch

MODULES = ["os", "decimal", "logging", "imaplib", "threading"]
PENALTY = 1e-3


def sentences() -> list[tuple[str, int]]:
    labelled = {}
    for label, name in enumerate(MODULES):
        module = importlib.import_module(name)
        members = [value for key, value in vars(module).items() if not key.startswith("_")]
        members += [
            value for each in members if inspect.isclass(each) for value in vars(each).values()
        ]
        for member in filter(inspect.isroutine, members):
            if len((line := (inspect.getdoc(member) or "").partition("\n")[0]).split()) > 3:
                labelled[line] = label
    shuffled = sorted(labelled.items())
    random.Random(0).shuffle(shuffled)
    return shuffled


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="a name or a folder")
    add("--sentences", type=int, default=160, help="to train on; 200 others are held out")
    add("--calls", type=int, default=40, help="closure calls")
    add("--dropout", action="store_true", help="train with the model's dropout on")
    add("--device", default="cpu")
    add("--picture", type=Path, default=Path("out/lora.png"))
    args = parser.parse_args()
    if min(args.sentences, args.calls) < 1:
        parser.error("--sentences and --calls must be at least 1")

    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    base = AutoModelForSequenceClassification.from_pretrained(args.model, num_labels=len(MODULES))
    config = LoraConfig(task_type="SEQ_CLS", r=4, lora_dropout=0.1)
    model = get_peft_model(base, config).to(args.device).train(args.dropout)

    def batch(rows: list[tuple[str, int]]) -> Any:
        texts, labels = zip(*rows, strict=True)
        encoded = tokenizer(list(texts), padding=True, return_tensors="pt")
        encoded["labels"] = torch.tensor(labels)
        return encoded.to(args.device)

    data = sentences()
    held_out, train = batch(data[:200]), data[200 : 200 + args.sentences]
    train.sort(key=lambda row: len(row[0]))  # like lengths need little padding
    chunks = [batch(train[at : at + 32]) for at in range(0, len(train), 32)]
    trained = [param for param in model.parameters() if param.requires_grad]
    anchors = [(param, param.detach().clone()) for param in trained]

    def loss(chunk: Any) -> Tensor:
        drift = sum((param - anchor).square().sum() for param, anchor in anchors)
        return model(**chunk).loss + PENALTY * drift

    results: list[Result] = []
    optimizer = LBFGS(trained, freeze_random=args.dropout)
    result = optimizer.minimize(
        full_batch(model, loss, chunks), max_eval=args.calls, callback=results.append, progress=True
    )

    with torch.no_grad():
        right = model.eval()(**held_out).logits.argmax(1) == held_out["labels"]
    commonest = held_out["labels"].bincount().max() / len(right)
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.semilogy([each.n_eval for each in results], [each.loss for each in results])
    axes.set(xlabel="closure calls", title="Training loss")
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.picture, dpi=110)
    print(f"{result}\nHeld-out accuracy {right.float().mean():.1%}", end="; ")
    print(f"the commonest class has {commonest:.1%}\nSaved {args.picture}")


if __name__ == "__main__":
    main()
