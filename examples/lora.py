"""Fine-tune a Hugging Face model with LoRA adapters from peft, beside Adam.

The task needs no download but the model: given the first line of a docstring from Python's standard
library, name the module that it comes from.
"""

import argparse
import copy
import importlib
import inspect
import random
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from peft import LoraConfig, get_peft_model
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.optim.lr_scheduler import CosineAnnealingLR
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from torch_lbfgs import LBFGS, full_batch

MODULES = ["os", "decimal", "logging", "imaplib", "threading"]
MODEL = "sentence-transformers/all-MiniLM-L6-v2"
CHUNK = 16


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


class Problem:
    """A pretrained model with new adapters, the chunks that train them, and other sentences."""

    def __init__(
        self, name: str = MODEL, count: int = 160, device: str = "cpu", seed: int = 0
    ) -> None:
        torch.manual_seed(seed)
        tokenizer = AutoTokenizer.from_pretrained(name)
        base = AutoModelForSequenceClassification.from_pretrained(name, num_labels=len(MODULES))
        config = LoraConfig(task_type="SEQ_CLS", r=4, lora_dropout=0.1)
        self.model = get_peft_model(base, config).to(device).eval()
        self.trained = [param for param in self.model.parameters() if param.requires_grad]

        def batch(rows: list[tuple[str, int]]) -> Any:
            texts, labels = zip(*rows, strict=True)
            encoded = tokenizer(list(texts), padding=True, return_tensors="pt")
            encoded["labels"] = torch.tensor(labels)
            return encoded.to(device)

        data = sentences()
        self.held_out, self.validation = batch(data[:200]), batch(data[200:280])
        train = data[280 : 280 + count]
        train.sort(key=lambda row: len(row[0]))  # like lengths need little padding
        self.chunks = [batch(train[at : at + CHUNK]) for at in range(0, len(train), CHUNK)]

    def loss(self, chunk: Any) -> Tensor:
        return self.model(**chunk).loss


def fit_with_lbfgs(problem: Problem, args: argparse.Namespace) -> None:
    closure = full_batch(problem.model, problem.loss, problem.chunks, subsample=True)
    optimizer = LBFGS(problem.trained, freeze_random=args.dropout)
    validate = partial(problem.loss, problem.validation)
    print(optimizer.minimize(closure, validate=validate, max_eval=args.calls, progress=True))


def fit_with_adam(problem: Problem, args: argparse.Namespace) -> None:
    """With cosine decay. It keeps the best epoch of the best rate."""
    model, start, found = problem.model, copy.deepcopy(problem.trained), []
    for lr in args.rates:
        vector_to_parameters(parameters_to_vector(start), problem.trained)
        optimizer = torch.optim.Adam(problem.trained, lr)
        schedule = CosineAnnealingLR(optimizer, args.epochs * len(problem.chunks))
        for _ in range(args.epochs):
            model.train(args.dropout)
            for chunk in random.sample(problem.chunks, len(problem.chunks)):
                optimizer.zero_grad()
                problem.loss(chunk).backward()
                optimizer.step()
                schedule.step()
            with torch.no_grad():
                score = model.eval()(**problem.validation).loss.item()
                found.append((score, parameters_to_vector(problem.trained)))
    vector_to_parameters(min(found, key=lambda each: each[0])[1], problem.trained)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--model", default=MODEL, help="a name or a folder")
    add("--sentences", type=int, default=160, help="to train on; 80 validate, and 200 are held out")
    add("--calls", type=int, help="at most so many passes over the data, for LBFGS")
    add("--rates", nargs="*", type=float, default=[1e-3, 3e-3, 1e-2], help="Adam's")
    add("--epochs", type=int, default=20, help="Adam's, for each rate")
    add("--dropout", action="store_true", help="train with the model's dropout on")
    add("--device", default="cpu")
    add("--picture", type=Path, default=Path("out/lora.png"))
    args = parser.parse_args()
    if min(args.sentences, args.epochs) < 1 or (args.calls is not None and args.calls < 1):
        parser.error("--sentences, --epochs and --calls must be at least 1")

    random.seed(0)
    axes = (figure := Figure(figsize=(5, 3.5))).add_subplot(title="Held-out log-loss")
    for name, fit in [("LBFGS", fit_with_lbfgs), ("Adam", fit_with_adam)][: 1 + bool(args.rates)]:
        problem, began = Problem(args.model, args.sentences, args.device), time.perf_counter()
        problem.model.train(args.dropout)
        fit(problem, args)
        seconds, labels = time.perf_counter() - began, problem.held_out["labels"]
        with torch.no_grad():
            output = problem.model.eval()(**problem.held_out)
        right = (output.logits.argmax(1) == labels).float().mean()
        print(f"{name}, {seconds:.0f} s: held-out accuracy {right:.1%}, log-loss {output.loss:.3f}")
        axes.bar(name, output.loss.item())
    print(f"The commonest class has {labels.bincount().max() / len(labels):.1%}")
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.picture, dpi=110)


if __name__ == "__main__":
    main()
