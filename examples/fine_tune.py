"""Fine-tune a pretrained ResNet-18, with nothing to sweep.

Validation images choose the weights, and the scores are on other images, which play no part in
that. With --adam, Adam tries five rates too. Under torchrun, each rank takes a share of the images.
"""

import argparse
import copy
import gzip
import math
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
import torchvision
from huggingface_hub import hf_hub_download
from matplotlib.figure import Figure
from PIL import Image, ImageOps
from safetensors.torch import load_file
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional

from torch_lbfgs import LBFGS, full_batch

Images = tuple[Tensor, Tensor, list[str]]  # pixels in [0, 1], labels, and the names of the classes
Batch = tuple[Tensor, Tensor]  # inputs and labels

ADAM_RATES = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
DEBIAN_FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")
# Files that sit beside images without being meant as any.
CLUTTER = {".csv", ".db", ".ini", ".json", ".md", ".txt", ".xml"}


def digits() -> Images:
    data = load_digits()
    pixels = torch.tensor(data.images / 16, dtype=torch.float32)[:, None]
    return pixels, torch.tensor(data.target), [str(name) for name in data.target_names]


def fashion_mnist(count: int) -> Images:
    """The first training images of Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017)."""
    loader = torchvision.datasets.FashionMNIST
    if DEBIAN_FASHION_MNIST.is_dir():

        def read(name: str, header: int) -> Tensor:
            data = gzip.decompress((DEBIAN_FASHION_MNIST / f"train-{name}-ubyte.gz").read_bytes())
            return torch.tensor(np.frombuffer(data, np.uint8, offset=header))

        pixels, labels = read("images-idx3", 16).view(-1, 28, 28), read("labels-idx1", 8).long()
    else:
        try:
            dataset = loader(Path.home() / ".cache" / "torchvision", download=True)
        except (RuntimeError, OSError) as error:
            raise SystemExit(
                "Could not download Fashion-MNIST. Debian's dataset-fashion-mnist has it too."
            ) from error
        pixels, labels = dataset.data, dataset.targets
    return pixels[:count, None] / 255, labels[:count], loader.classes


def image_folder(root: Path, size: int, count: int) -> Images:
    """Up to ``count`` images from a folder that has one subfolder for each class."""
    if not root.is_dir():
        raise SystemExit(f"There is no folder {root}. Give digits, fashion-mnist or a folder.")
    classes = sorted(path for path in root.iterdir() if path.is_dir() and visible(path, root))
    if len(classes) < 2:
        raise SystemExit(
            f"The folder {root} needs a subfolder of images for each of two or more classes, "
            f"such as {root / 'cats' / '1.jpg'}, and it has {len(classes)}."
        )
    files = []
    for label, folder in enumerate(classes):
        paths = [path for path in sorted(folder.rglob("*")) if visible(path, root)]
        paths = [path for path in paths if not path.is_dir() and path.suffix.lower() not in CLUTTER]
        if not paths:
            raise SystemExit(f"The folder {folder} has no images. Fill it or remove it.")
        files += [(path, label) for path in paths]
    chosen = [files[index] for index in shuffled(len(files))[:count]]
    pixels = torch.stack([read_image(path, size) for path, _ in chosen])
    return pixels, torch.tensor([label for _, label in chosen]), [path.name for path in classes]


def visible(path: Path, root: Path) -> bool:
    return not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(root).parts)


def read_image(path: Path, size: int) -> Tensor:
    try:
        with Image.open(path) as file:
            image = ImageOps.exif_transpose(file)
            if image.mode.startswith("I;16"):  # converting would clip these, not scale them
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            page = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(page, image.convert("RGBA")).convert("RGB")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise SystemExit(f"Cannot read the image {path} ({error}). Fix or remove it.") from error
    return torch.tensor(np.asarray(ImageOps.fit(image, (size, size)))).permute(2, 0, 1) / 255


def shuffled(count: int) -> Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(0))


def pretrained(classes: int, train: str, weights: str = "hub") -> tuple[nn.Module, nn.Module]:
    """Return ResNet-18 in eval mode, cut into a frozen front and the back that is trained."""
    if weights == "torchvision":
        net = torchvision.models.resnet18(weights="IMAGENET1K_V1")
    else:
        net = torchvision.models.resnet18()
        net.load_state_dict(
            load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
        )
    *body, pool, _ = net.children()
    layers = [*body, pool, nn.Flatten(), nn.Linear(512, classes)]
    cut = {"head": -1, "last-block": -4, "all": 0}[train]
    front, back = nn.Sequential(*layers[:cut]), nn.Sequential(*layers[cut:])
    return front.requires_grad_(False).eval(), back.eval()


def features(front: nn.Module, pixels: Tensor, size: int, device: str = "cpu") -> Tensor:
    """Run the frozen front once, so that no closure call has to."""
    normalize = torchvision.transforms.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
    parts = []
    for part in pixels.split(256):
        resized = functional.interpolate(part.to(device), (size, size), mode="bilinear")
        parts.append(front.to(device)(normalize(resized.expand(-1, 3, -1, -1))))
    return torch.cat(parts)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", default="digits", help="digits, fashion-mnist, or a folder of class folders")
    add("--train", choices=["head", "last-block", "all"], default="head", help="what to train")
    add(
        "--images",
        type=int,
        default=2000,
        help="most images to use; a fifth each validate and test",
    )
    add("--size", type=int, default=64, help="side of an image in pixels")
    add("--calls", type=int, help="at most so many passes over the data")
    add("--adam", action="store_true", help="also sweep Adam, with 20 epochs for each rate")
    add("--chunk", type=int, default=32, help="images in each batch, for each rank")
    add("--weights", choices=["hub", "torchvision"], default="hub", help="hub: timm's a1_in1k")
    add("--device", default="cpu")
    add("--picture", type=Path, default=Path("out/fine_tune.png"))
    args = parser.parse_args()
    if args.images < 3 or min(args.size, 1 if args.calls is None else args.calls, args.chunk) < 1:
        parser.error("--images must be at least 3, and --size, --calls and --chunk at least 1")
    return args


def loss(model: nn.Module, batch: Batch) -> Tensor:
    return functional.cross_entropy(model(batch[0]), batch[1])


def fit_with_adam(model: nn.Module, chunks: list[Batch], validation: Batch) -> nn.Module:
    """With cosine decay. Return a copy of the model from the best epoch of the best rate."""
    best, kept = math.inf, model
    for lr in ADAM_RATES:
        optimizer = torch.optim.Adam((own := copy.deepcopy(model)).parameters(), lr)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 20)
        for _ in range(20):
            for index in torch.randperm(len(chunks)).tolist():
                optimizer.zero_grad()
                loss(own, chunks[index]).backward()
                optimizer.step()
            schedule.step()
            if (score := loss(own, validation).item()) < best:
                best, kept = score, copy.deepcopy(own)
    return kept


@torch.no_grad()
def report(name: str, began: float, model: nn.Module, test: Batch) -> Tensor:
    """Return the model's guesses."""
    seconds, guesses = time.perf_counter() - began, model(test[0]).argmax(1)
    print(
        f"{name}, {seconds:.1f} s: held-out log-loss {loss(model, test):.3f}, "
        f"accuracy {(guesses == test[1]).float().mean():.1%} on {len(guesses)} images"
    )
    return guesses


def draw(path: Path, pixels: Tensor, titles: list[tuple[str, str]]) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    figure.suptitle("Predictions on held-out images (red: wrong)")
    for index, (image, (guess, truth)) in enumerate(zip(pixels[:18], titles, strict=False)):
        axes = figure.add_subplot(3, 6, index + 1)
        axes.imshow(image.expand(3, -1, -1).permute(1, 2, 0).numpy())
        axes.set_title(guess, color="black" if guess == truth else "red", fontsize=9)
        axes.axis("off")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    args = parse_arguments()
    if args.data == "digits":
        pixels, labels, names = digits()
    elif args.data == "fashion-mnist":
        pixels, labels, names = fashion_mnist(args.images)
    else:
        pixels, labels, names = image_folder(Path(args.data).expanduser(), args.size, args.images)
    order = shuffled(len(labels))[: args.images]
    if len(order) < 3:
        raise SystemExit("There must be at least 3 images: to train, to validate and to test.")
    fifth = max(1, len(order) // 5)
    held, checked, fit = order.tensor_split([fifth, 2 * fifth])

    group, rank = None, 0
    if args.adam and "RANK" in os.environ:
        raise SystemExit("The Adam sweep runs in one process. Drop --adam, or torchrun.")
    if "RANK" in os.environ:  # under torchrun
        if args.device == "cuda":
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
        dist.init_process_group("nccl" if args.device == "cuda" else "gloo")
        group, rank = dist.group.WORLD, dist.get_rank()
        fit = fit[rank :: dist.get_world_size()]

    torch.manual_seed(0)
    front, model = pretrained(len(names), args.train, args.weights)
    model.to(args.device)
    train, validation, test = (
        (features(front, pixels[rows], args.size, args.device), labels[rows].to(args.device))
        for rows in (fit, checked, held)
    )
    chunks = list(zip(train[0].split(args.chunk), train[1].split(args.chunk), strict=True))

    untrained, began = copy.deepcopy(model), time.perf_counter()
    closure = full_batch(model, partial(loss, model), chunks, process_group=group, subsample=True)
    LBFGS(model.parameters()).minimize(
        closure, validate=partial(loss, model, validation), max_eval=args.calls, progress=not rank
    )
    if group:
        dist.barrier()  # torch 2.6 can deadlock if a collective is still freeing its tensors
        dist.destroy_process_group()
    if rank > 0:
        return
    guesses = report("LBFGS", began, model, test)
    if args.adam:
        report("Adam", time.perf_counter(), fit_with_adam(untrained, chunks, validation), test)
    titles = [(names[a], names[b]) for a, b in zip(guesses, labels[held], strict=True)]
    draw(args.picture, pixels[held], titles)
    print(f"Saved {args.picture}")


if __name__ == "__main__":
    main()
