//! The case files that `vkstage explain` has built in.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, anyhow};

use crate::case::Case;
use crate::{case_file, text_layout};

/// One GPU with discrete memory and one with unified.
pub const DEFAULT_GPUS: [&str; 2] = ["nvidia", "intel"];

/// The scenarios, by name. In each, the first buffer of every memory block has at least 256 bytes,
/// the largest offset alignment that Vulkan allows. With a smaller buffer, the block's size in the
/// output would depend on the real driver's alignment.
const FILES: [(&str, &str); 9] = [
    ("write-buffer", include_str!("scenarios/write-buffer.json")),
    ("staging-cap", include_str!("scenarios/staging-cap.json")),
    ("mapped-at-creation", include_str!("scenarios/mapped-at-creation.json")),
    ("staging-ring", include_str!("scenarios/staging-ring.json")),
    ("frame-ring", include_str!("scenarios/frame-ring.json")),
    ("texture-upload", include_str!("scenarios/texture-upload.json")),
    ("readback", include_str!("scenarios/readback.json")),
    ("zero-init", include_str!("scenarios/zero-init.json")),
    ("loader", include_str!("scenarios/loader.json")),
];

pub fn load(name: &str) -> Result<Vec<Case>> {
    let found = FILES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
    let (name, text) = found.ok_or_else(|| {
        anyhow!("no scenario is named {name:?}; there are {}", FILES.map(|file| file.0).join(", "))
    })?;
    case_file::parse(text, Path::new(&format!("{name}.json")))
}

pub fn list(out: &mut impl Write, as_json: bool) -> Result<()> {
    let mut listed = Vec::new();
    for (name, _) in FILES {
        listed.extend(load(name)?.into_iter().map(|case| (name, case.caption.unwrap_or_default())));
    }
    if as_json {
        let entry = |(name, caption)| serde_json::json!({ "name": name, "caption": caption });
        let scenarios: Vec<_> = listed.into_iter().map(entry).collect();
        return Ok(writeln!(out, "{}", serde_json::json!({ "scenarios": scenarios }))?);
    }
    for (name, caption) in listed {
        text_layout::paragraph(out, &format!("{name:<20}"), &caption)?;
    }
    Ok(())
}
