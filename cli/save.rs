//! `vkstage info --save`: a device's layout, as a file that `--gpu` opens.

use std::path::Path;
use std::{fs, io, process};

use anyhow::{Context, Result};
use vkstage::Device;
use vkstage::emulator::GpuLayout;

use crate::driver::Driver;
use crate::gpu::Gpu;

pub fn layout(path: &Path, gpu: &Gpu, device: &Device) -> Result<()> {
    let layout = gpu.layout.clone().unwrap_or_else(|| {
        let mut layout = GpuLayout::from_device(device);
        layout.source = format!("vkstage info --save, on {}", Driver::of(device));
        layout
    });
    let text = layout.to_json();
    GpuLayout::from_json(&text).context("the driver reports a layout that Vulkan forbids")?;
    replace(path, &text).with_context(|| format!("could not save {}", path.display()))
}

/// Writes beside the file and renames, so that a failure leaves the old contents.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    if let Ok(old) = fs::metadata(path) {
        // Renaming would replace a pipe or a device, such as /dev/stdout.
        if !old.is_file() {
            return fs::write(path, text);
        }
        // Open the file first, because a rename would not check that it may be written.
        fs::File::options().append(true).open(path)?;
    }
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let draft = path.with_extension(format!("{}.tmp", process::id()));
    fs::write(&draft, text).and_then(|()| fs::rename(&draft, &path)).inspect_err(|_| {
        // There may be no draft, and the first error is the one to report.
        let _ = fs::remove_file(&draft);
    })
}
