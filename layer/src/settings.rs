//! The environment variables that configure the layer.

use std::ffi::OsString;

use anyhow::{Context, Result, bail, ensure};
use vkstage::emulator::{Emulator, GpuLayout};

use crate::{next_layer, process};

pub const GPU: &str = "VKSTAGE_LAYER_GPU";
pub const HEAPS: &str = "VKSTAGE_LAYER_HEAPS";
pub const POISON: &str = "VKSTAGE_LAYER_POISON";
pub const FAIL_ALLOCATION: &str = "VKSTAGE_LAYER_FAIL_ALLOCATION";
pub const REPORTS: &str = "VKSTAGE_LAYER_REPORTS";

/// Creates the emulator that the variables describe. An empty variable counts as unset.
pub fn emulator(variable: impl Fn(&str) -> Option<OsString>) -> Result<Emulator> {
    let variable = |name| variable(name).filter(|value| !value.is_empty());
    let text = |name| variable(name).map(|value| value.to_string_lossy().into_owned());

    let gpu = variable(GPU).with_context(|| format!("set {GPU} to a GPU's name or file"))?;
    let mut layout = GpuLayout::load(&gpu)?;
    for heap in text(HEAPS).iter().flat_map(|heaps| heaps.split(',')) {
        layout = resize_heap(layout, heap).with_context(|| format!("heap {heap:?}"))?;
    }
    let poison = match text(POISON).as_deref() {
        None | Some("1") => true,
        Some("0") => false,
        Some(other) => bail!("{POISON} must be 0 or 1, not {other:?}"),
    };
    let failing_allocation = match text(FAIL_ALLOCATION) {
        None => 0,
        Some(nth) => nth.parse().ok().filter(|&nth| nth > 0).with_context(|| {
            format!("the allocation to fail must be a number from 1 up, not {nth:?}")
        })?,
    };
    let driver = next_layer::get_instance_proc_addr;
    // SAFETY: `next_layer` passes on the loader's own handles, and this library is never unloaded.
    let emulator =
        unsafe { Emulator::for_layer(layout, driver, failing_allocation, process::on_violation) }?;
    emulator.set_poison(poison);
    Ok(emulator)
}

fn resize_heap(layout: GpuLayout, setting: &str) -> Result<GpuLayout> {
    let (heap, size) = setting
        .split_once('=')
        .and_then(|(heap, size)| Some((heap.parse::<usize>().ok()?, parse_size(size)?)))
        .filter(|&(_, size)| size > 0)
        .context("expected INDEX=SIZE, such as 0=512M, with a size above 0 in bytes, K, M or G")?;
    let count = layout.heaps.len();
    ensure!(heap < count, "the last heap of {} is {}", layout.device_name, count - 1);
    Ok(layout.heap_size(heap, size))
}

fn parse_size(text: &str) -> Option<u64> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let shift = match text[digits.len()..].to_ascii_uppercase().as_str() {
        "" => 0,
        "K" | "KIB" => 10,
        "M" | "MIB" => 20,
        "G" | "GIB" => 30,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(1 << shift)
}
