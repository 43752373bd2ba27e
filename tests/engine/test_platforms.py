"""Models' loops as object code for other systems, and the linking of only those symbols that are supplied."""

import ctypes
import math
import platform
import re
import sys
from functools import cache

import llvmlite.binding as llvm
import pytest

from tests.support.problems import CASES, problem_of
from tests.support.sampling import run, started
from torchlsdem.engine.backends.cpu import linking, proof_child, routines
from torchlsdem.engine.backends.cpu.assembly import Assembler
from torchlsdem.engine.backends.cpu.linking import Processor, object_code
from torchlsdem.engine.backends.cpu.object_files import undefined_symbols
from torchlsdem.engine.backends.cpu.proof_loops import sample_loops
from torchlsdem.engine.backends.llvm.dialects import for_older_llvm

MODELS = ["nights", "student", "discrete", "own_dynamics"]
PROCESSORS = {
    "Windows": Processor("x86_64-pc-windows-msvc", "skylake"),
    "Windows without SSE4.1": Processor("x86_64-pc-windows-msvc", "x86-64"),
    "macOS": Processor("arm64-apple-darwin23.0.0", "apple-m1"),
    "Linux on Arm": Processor("aarch64-unknown-linux-gnu", "generic"),
}
CALLING = """declare double @NAME(double)
define void @run(ptr %table) #0 {
%bytes = bitcast ptr %table to ptr
%x = load double, ptr %bytes, align 1
%y = call double @NAME(double %x) nobuiltin
store double %y, ptr %bytes, align 1
ret void
}"""


@pytest.fixture(scope="module", autouse=True)
def every_target():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


@cache
def loops_of(case):
    """All that a short fit compiles."""
    texts = []

    def noted(*arguments):
        texts.append((assembler := Assembler(*arguments)).text)
        return assembler

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routines, "Assembler", noted)
        run(started(problem_of(case), step=CASES[case].step, compile=True), 3, 1)
    assert len(texts) > 5
    return set(texts)


def needs(texts, processor):
    return set().union(*(undefined_symbols(object_code(text, processor)) for text in texts))


@pytest.mark.parametrize("system", PROCESSORS)
def test_every_loop_needs_only_symbols_that_are_supplied(system):
    texts = set().union(*map(loops_of, MODELS))
    found = needs(texts | {sample_loops()[-1].job.text}, PROCESSORS[system])
    assert found <= set(PROCESSORS[system].supplied)
    assert ("floor" in found) == (system == "Windows without SSE4.1")


def test_large_frames_are_still_probed_on_windows_and_the_proof_has_them():
    assert all("__chkstk" in needs([s.job.text], PROCESSORS["Windows"]) for s in sample_loops()[:2])


def test_the_proof_holds_every_kind_of_instruction_that_models_use():
    def kinds(texts):
        text = "\n".join(texts)
        return set(re.findall(r"= (fcmp \w+|icmp \w+|\w+)", text) + re.findall(r"@(llvm\.[a-z]+)", text))

    used = kinds(set().union(*map(loops_of, MODELS)))
    assert used <= kinds(sample.job.text for sample in sample_loops())


@pytest.mark.parametrize("system", PROCESSORS)
def test_a_stray_symbol_is_seen_in_each_format(system):
    assert needs([CALLING.replace("NAME", "_stray")], PROCESSORS[system]) == {"_stray"}


@pytest.mark.parametrize("name", ["nowhere", "cbrt"])
def test_code_that_needs_another_symbol_is_not_linked(name):
    with pytest.raises(LookupError, match=name):
        linking.compiled(CALLING.replace("NAME", name))


def test_symbols_are_not_shared_with_other_users_of_llvm(monkeypatch):
    """Numba registers functions for the whole process, under whatever names it likes."""
    monkeypatch.delattr(llvm, "add_symbol")
    x = ctypes.c_double(0.5)
    code = linking.compiled(CALLING.replace("NAME", "floor"))
    code.run(ctypes.addressof(x), None)
    assert x.value == 0


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="runs x86-64 code")
def test_mach_o_code_is_linked_to_the_supplied_address(monkeypatch):
    """An Intel Mac calls functions as Linux does, so its code can run here. floor is given as cos."""
    address = ctypes.cast(ctypes.CDLL(None).cos, ctypes.c_void_p).value
    monkeypatch.setattr(linking, "this_processor", lambda: Processor("x86_64-apple-darwin23.0.0", "x86-64"))
    monkeypatch.setattr(linking, "_address", lambda *_: address)
    x = ctypes.c_double(0.5)
    code = linking.compiled(CALLING.replace("NAME", "floor"))
    code.run(ctypes.addressof(x), None)
    assert x.value == pytest.approx(math.cos(0.5))


def test_the_older_dialect_has_no_newer_words_and_means_the_same():
    """Today's LLVM reads both. tools/check_versions.py runs the engine's tests on the older one itself."""
    for text in loops_of("student") | loops_of("own_dynamics"):
        assert not re.search(r"\b(ptr|splat)\b", for_older_llvm(text))
    for sample in sample_loops()[::2]:
        assert sample.is_right(proof_child._run(sample.job._replace(text=for_older_llvm(sample.job.text))))
