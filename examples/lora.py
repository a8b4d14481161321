"""Fine-tune a Hugging Face model with LoRA adapters from peft, beside Adam.

The task needs no download but the model: given the first line of a docstring from Python's standard
library, name the module that it comes from.
"""

import argparse
import importlib
import inspect
import random
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from peft import LoraConfig, get_peft_model
from torch import Tensor
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from torch_lbfgs import LBFGS, full_batch

MODULES = ["os", "decimal", "logging", "imaplib", "threading"]
MODEL = "sentence-transformers/all-MiniLM-L6-v2"
PENALTY, CHUNK = 1e-3, 16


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
    """A pretrained model with new adapters, the chunks that train them, and held-out sentences."""

    def __init__(
        self, name: str = MODEL, count: int = 160, device: str = "cpu", seed: int = 0
    ) -> None:
        torch.manual_seed(seed)
        tokenizer = AutoTokenizer.from_pretrained(name)
        base = AutoModelForSequenceClassification.from_pretrained(name, num_labels=len(MODULES))
        config = LoraConfig(task_type="SEQ_CLS", r=4, lora_dropout=0.1)
        self.model = get_peft_model(base, config).to(device).eval()
        self.trained = [param for param in self.model.parameters() if param.requires_grad]
        self._anchors = [(param, param.detach().clone()) for param in self.trained]

        def batch(rows: list[tuple[str, int]]) -> Any:
            texts, labels = zip(*rows, strict=True)
            encoded = tokenizer(list(texts), padding=True, return_tensors="pt")
            encoded["labels"] = torch.tensor(labels)
            return encoded.to(device)

        data = sentences()
        self._held_out, train = batch(data[:200]), data[200 : 200 + count]
        self.commonest = self._held_out["labels"].bincount().max().item() / 200
        train.sort(key=lambda row: len(row[0]))  # like lengths need little padding
        self.chunks = [batch(train[at : at + CHUNK]) for at in range(0, len(train), CHUNK)]

    def loss(self, chunk: Any) -> Tensor:
        drift = sum((param - anchor).square().sum() for param, anchor in self._anchors)
        return self.model(**chunk).loss + PENALTY * drift

    @torch.no_grad()
    def held_out(self) -> tuple[float, float]:
        """The accuracy and the log-loss, with dropout off."""
        training = self.model.training
        output = self.model.eval()(**self._held_out)
        self.model.train(training)
        right = output.logits.argmax(1) == self._held_out["labels"]
        return right.float().mean().item(), output.loss.item()


def fit_with_lbfgs(problem: Problem, passes: int) -> None:
    closure = full_batch(problem.model, problem.loss, problem.chunks, subsample=True)
    optimizer = LBFGS(problem.trained, freeze_random=problem.model.training)
    print(optimizer.minimize(closure, max_eval=passes, progress=True))


def fit_with_adam(problem: Problem, passes: int, lr: float) -> None:
    """One step for each chunk, with cosine decay."""
    optimizer = torch.optim.Adam(problem.trained, lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, passes * len(problem.chunks))
    for _ in range(passes):
        for index in torch.randperm(len(problem.chunks)).tolist():
            optimizer.zero_grad()
            problem.loss(problem.chunks[index]).backward()
            optimizer.step()
            schedule.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--model", default=MODEL, help="a name or a folder")
    add("--sentences", type=int, default=160, help="to train on; 200 others are held out")
    add("--calls", type=int, default=6, help="passes over the data, for each fit")
    add("--rates", nargs="*", type=float, default=[1e-2], help="Adam's; 0.01 won a sweep")
    add("--dropout", action="store_true", help="train with the model's dropout on")
    add("--device", default="cpu")
    add("--picture", type=Path, default=Path("out/lora.png"))
    args = parser.parse_args()
    if min(args.sentences, args.calls) < 1:
        parser.error("--sentences and --calls must be at least 1")

    fits: dict[str, Callable[[Problem, int], None]] = {"LBFGS": fit_with_lbfgs}
    fits |= {f"Adam {lr:g}": partial(fit_with_adam, lr=lr) for lr in args.rates}
    log_losses = []
    for name, fit in fits.items():
        problem = Problem(args.model, args.sentences, args.device)
        problem.model.train(args.dropout)
        fit(problem, args.calls)
        accuracy, log_loss = problem.held_out()
        log_losses.append(log_loss)
        print(f"{name}: Held-out accuracy {accuracy:.1%}, log-loss {log_loss:.2f}")
    print(f"The commonest class has {problem.commonest:.1%}")

    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.bar(list(fits), log_losses)
    axes.set(title=f"Held-out log-loss after {args.calls} passes")
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.picture, dpi=110)
    print(f"Saved {args.picture}")


if __name__ == "__main__":
    main()
