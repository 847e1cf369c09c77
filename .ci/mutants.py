#!/usr/bin/env python3
"""Run the mutants that `cargo mutants --list` names, from one build instead of one each.

usage: .ci/mutants.py [OPTION_OF_CARGO_MUTANTS...]

In a copy of the crate, each function holds all its mutated bodies, of which the variable MUTANT picks
one. A mutant meets only the tests that reach its function, until one fails or takes far too long. The
mutants of constants cannot share a build, and are only listed.
"""
import collections
import concurrent.futures
import dataclasses
import json
import os
import pathlib
import re
import shutil
import subprocess
import sys
import time
from typing import Any

ROOT = pathlib.Path(__file__).resolve().parent.parent
COPY = ROOT / "target/mutants"
TEST_FAILED = 101
ENVIRONMENT = os.environ | {
    "CARGO_TARGET_DIR": str(COPY / "target"),
    "CARGO_PROFILE_DEV_DEBUG": "0",
    "CARGO_PROFILE_DEV_OPT_LEVEL": "1",
    "RUSTFLAGS": "--cap-lints=allow",
    "RUST_BACKTRACE": "0",
    "PROPTEST_MAX_SHRINK_ITERS": "0",
    "PROPTEST_DISABLE_FAILURE_PERSISTENCE": "1",
    "SUITE_EXAMPLES": str(COPY / "target/debug/examples"),
}

# It must not allocate, since some tests count that. MUTANT=-1 runs the original code, and logs each
# function that is reached to descriptor 9. CHOSEN is -2 until the variable has been read.
SWITCH = """
fn mutant(function: usize) -> i32 {
    use core::sync::atomic::{AtomicBool, AtomicI32, Ordering::Relaxed};
    unsafe extern "C" {
        fn getenv(name: *const i8) -> *const i8;
        fn atoi(text: *const i8) -> i32;
        fn dprintf(descriptor: i32, format: *const i8, ...) -> i32;
    }
    static CHOSEN: AtomicI32 = AtomicI32::new(-2);
    static REACHED: [AtomicBool; 1 << 16] = [const { AtomicBool::new(false) }; 1 << 16];
    if CHOSEN.load(Relaxed) == -2 {
        CHOSEN.store(unsafe { atoi(getenv(c"MUTANT".as_ptr())) }, Relaxed);
    }
    if CHOSEN.load(Relaxed) == -1 && !REACHED[function].load(Relaxed) {
        REACHED[function].store(true, Relaxed);
        unsafe { dprintf(9, c"%zu ".as_ptr(), function) };
    }
    CHOSEN.load(Relaxed)
}
"""


@dataclasses.dataclass(frozen=True, order=True)
class Function:
    file: str
    # Where its body lies in the file, with the braces.
    start: int
    end: int
    returns_iterator: bool


@dataclasses.dataclass
class Mutant:
    name: str
    function: Function
    body: str


@dataclasses.dataclass
class Test:
    program: str
    name: str
    seconds: float = 0


def parse(listed: dict[str, Any]) -> Mutant | None:
    """None if the mutant cannot be picked at run time."""
    text = (ROOT / listed["file"]).read_text()
    lines = text.splitlines(keepends=True)

    def offsets(span: dict[str, dict[str, int]]) -> list[int]:
        ends = span["start"], span["end"]
        return [sum(map(len, lines[: at["line"] - 1])) + at["column"] - 1 for at in ends]

    if not listed["function"]:
        return None
    first, end = offsets(listed["function"]["span"])
    head = re.compile(r"^ *(pub(\(.*?\))? )?(const )?fn [^{]*", re.M).search(text, first - 4, end)
    assert head, listed["name"]
    returns_iterator = listed["function"]["return_type"].startswith("-> impl Iterator")
    left, right = offsets(listed["span"])
    rest = text[right:end].removeprefix("," if listed["genre"] == "StructField" else "")
    body = text[head.end():left] + listed["replacement"] + rest
    return Mutant(listed["name"], Function(listed["file"], head.end(), end, returns_iterator), body)


def cargo(*arguments: str) -> list[dict[str, Any]]:
    command = ["cargo", *arguments, "--message-format=json"]
    output = subprocess.run(command, cwd=COPY, env=ENVIRONMENT, capture_output=True, text=True).stdout
    return [json.loads(line) for line in output.splitlines()]


def write_sources(mutants: dict[int, Mutant], functions: list[Function]) -> None:
    texts = {function.file: (ROOT / function.file).read_text() for function in functions}
    for index, function in reversed(list(enumerate(functions))):
        text = texts[function.file]
        bodies = {str(number): one.body for number, one in mutants.items() if one.function == function}
        bodies["_"] = text[function.start:function.end]
        form = "Box::new({}) as Box<dyn Iterator<Item = _>>" if function.returns_iterator else "{}"
        arms = "".join(f"\n/*mutant*/ {at} => return {form.format(bodies[at])}," for at in bodies)
        switch = f"{{ use alloc::boxed::Box; match crate::mutant({index}) {{{arms}}} }}"
        texts[function.file] = text[:function.start] + switch + text[function.end:]
    for file, text in texts.items():
        # Inlining functions that are now many times larger would take gigabytes.
        (COPY / file).write_text(text.replace("#[inline(always)]", "").replace("const fn", "fn"))


def drop_unviable(mutants: dict[int, Mutant], functions: list[Function]) -> None:
    while True:
        write_sources(mutants, functions)
        messages = [line["message"] for line in cargo("check") if "message" in line]
        errors = [message for message in messages if message["level"] == "error"]
        if not errors:
            return
        unviable = set()
        for span in (span for error in errors for span in error["spans"] if span["is_primary"]):
            while span["expansion"]:
                span = span["expansion"]["span"]
            before = (COPY / span["file_name"]).read_bytes()[: span["byte_start"]]
            unviable |= {int(at) for at in re.findall(rb"mutant\*/ (\w+)", before)[-1:] if at != b"_"}
        if not unviable:
            sys.exit(errors[0]["rendered"])
        for number in unviable:
            print("UNVIABLE", mutants.pop(number).name)


def status(test: Test, mutant: int, log: str = os.devnull) -> int:
    # A mutant may loop or allocate without end.
    limit = 600 if mutant < 0 else 10 + 10 * test.seconds
    script = f'ulimit -v 8000000; timeout -s KILL {limit} "$@" 9>>{log}'
    command = ["sh", "-c", script, "sh", test.program, "--exact", test.name]
    environment = ENVIRONMENT | {"MUTANT": str(mutant)}
    return subprocess.run(command, cwd=COPY, env=environment, capture_output=True).returncode


def tests_by_function() -> dict[int, list[Test]]:
    """The tests that reach each function, quickest first."""
    reaching, log = collections.defaultdict(list), COPY / "reached"
    built = cargo("build", "--examples", "--tests")
    if not built[-1]["success"]:
        sys.exit("error: the tests do not build")
    for program in (line["executable"] for line in built if line.get("profile", {}).get("test")):
        for name in re.findall(r"(\S+): test", subprocess.check_output([program, "--list"], text=True)):
            test, start = Test(program, name), time.monotonic()
            log.write_text("")
            if status(test, -1, str(log)):
                sys.exit(f"error: {name} fails without a mutant")
            test.seconds = time.monotonic() - start
            for function in set(log.read_text().split()):
                reaching[int(function)].append(test)
    return {at: sorted(tests, key=lambda test: test.seconds) for at, tests in reaching.items()}


def count_survivors(mutants: dict[int, Mutant], tests: list[Test]) -> int:
    survivors = 0
    for number, mutant in mutants.items():
        for at, test in enumerate(tests):
            if code := status(test, number):
                # A timeout may be due to a busy machine, not the mutant, so list it.
                if code != TEST_FAILED:
                    print(f"EXIT {code:3}", mutant.name, flush=True)
                # The function's next mutant is likely to fail the same test.
                tests.insert(0, tests.pop(at))
                break
        else:
            survivors += 1
            print("MISSED  ", mutant.name, flush=True)
    return survivors


def main() -> None:
    listing = subprocess.check_output(["cargo", "mutants", "--list", "--json", *sys.argv[1:]], cwd=ROOT)
    parsed = {listed["name"]: parse(listed) for listed in json.loads(listing)}
    mutants = dict(enumerate(filter(None, parsed.values())))
    functions = sorted({mutant.function for mutant in mutants.values()})

    ignored = shutil.ignore_patterns("target", ".git", "corpus")
    for folder in ("src", "tests", "examples"):
        shutil.rmtree(COPY / folder, ignore_errors=True)
    shutil.copytree(ROOT, COPY, ignore=ignored, dirs_exist_ok=True)
    library = (ROOT / "src/lib.rs").read_text().replace("#![forbid(unsafe_code)]", "")
    (COPY / "src/lib.rs").write_text(library + SWITCH)
    drop_unviable(mutants, functions)
    reaching = tests_by_function()

    def run(function: int) -> int:
        own = {at: one for at, one in mutants.items() if one.function == functions[function]}
        return count_survivors(own, reaching.get(function, []))

    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        survivors = sum(pool.map(run, range(len(functions))))
    for name in (name for name, mutant in parsed.items() if not mutant):
        print("NOT RUN ", name)
    print(f"{len(parsed)} listed, {len(mutants)} built and run, {survivors} missed")


if __name__ == "__main__":
    main()
