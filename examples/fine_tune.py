"""Fine-tune a pretrained ResNet-18 on the full batch, and report held-out accuracy.

Under torchrun, each rank takes a share of the images.
"""

import argparse
import gzip
import os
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

from torch_lbfgs import LBFGS, Result, full_batch

Images = tuple[Tensor, Tensor, list[str]]  # pixels in [0, 1], labels, and the names of the classes

PENALTY = 5e-4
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
        raise SystemExit(f"Cannot read the image {path} ({error}). Mend or remove it.") from error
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
    add("--images", type=int, default=2000, help="most images to use; a fifth is held out")
    add("--size", type=int, default=64, help="side of an image in pixels")
    add("--calls", type=int, default=100, help="closure calls")
    add("--chunk", type=int, default=512, help="images in memory at once, for each rank")
    add("--weights", choices=["hub", "torchvision"], default="hub", help="hub: timm's a1_in1k")
    add("--device", default="cpu")
    add("--picture", type=Path, default=Path("out/fine_tune.png"))
    args = parser.parse_args()
    if args.images < 2 or min(args.size, args.calls, args.chunk) < 1:
        parser.error("--images must be at least 2, and --size, --calls and --chunk at least 1")
    return args


def draw(path: Path, losses: list[Result], pixels: Tensor, titles: list[tuple[str, str]]) -> None:
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[2, 3])[0]
    curve = left.subplots()
    curve.semilogy([result.n_eval for result in losses], [result.loss for result in losses])
    curve.set(xlabel="closure calls", title="Training loss")
    right.suptitle("Predictions on held-out images (red: wrong)")
    for index, (image, (guess, truth)) in enumerate(zip(pixels[:18], titles, strict=False)):
        axes = right.add_subplot(3, 6, index + 1)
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
    held, fit = order.tensor_split([max(1, len(order) // 5)])

    group, rank = None, 0
    if "RANK" in os.environ:  # under torchrun
        if args.device == "cuda":
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
        dist.init_process_group("nccl" if args.device == "cuda" else "gloo")
        group, rank = dist.group.WORLD, dist.get_rank()
        fit = fit[rank :: dist.get_world_size()]

    torch.manual_seed(0)
    front, model = pretrained(len(names), args.train, args.weights)
    model.to(args.device)
    inputs = features(front, pixels[fit], args.size, args.device)
    targets = labels[fit].to(args.device)
    chunks = list(zip(inputs.split(args.chunk), targets.split(args.chunk), strict=True))

    anchors = [(param, param.detach().clone()) for param in model.parameters()]

    def loss(chunk: tuple[Tensor, Tensor]) -> Tensor:
        # Decay toward zero would erase what the network already knows.
        drift = sum((param - anchor).square().sum() for param, anchor in anchors)
        return functional.cross_entropy(model(chunk[0]), chunk[1]) + PENALTY * drift

    losses: list[Result] = []
    closure = full_batch(model, loss, chunks, process_group=group)
    optimizer = LBFGS(model.parameters(), history=10, process_group=group)
    result = optimizer.minimize(
        closure, max_eval=args.calls, callback=losses.append, progress=rank == 0
    )
    if group:
        dist.destroy_process_group()
    if rank > 0:
        return

    with torch.no_grad():
        guesses = model(features(front, pixels[held], args.size, args.device)).argmax(1).cpu()
    accuracy = (guesses == labels[held]).float().mean()
    titles = [(names[a], names[b]) for a, b in zip(guesses, labels[held], strict=True)]
    draw(args.picture, losses, pixels[held], titles)
    print(f"{result}\nHeld-out accuracy {accuracy:.1%} on {len(held)} images\nSaved {args.picture}")


if __name__ == "__main__":
    main()
