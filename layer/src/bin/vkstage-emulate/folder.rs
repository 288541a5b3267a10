//! A temporary folder, where the loader finds the layer and the layer leaves its reports.

use std::{env, ffi::OsString, fs, os::unix::fs::symlink, path::PathBuf};

use anyhow::{Context, Result};
use tempfile::TempDir;
use vkstage_layer::{report::Report, settings};

const LAYER: &str = "VK_LAYER_VKSTAGE_emulator";
const LIBRARY: &str = "libvkstage_layer.so";
const MANIFEST: &str = include_str!("../../../VkLayer_vkstage_emulator.json");

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Result<Self> {
        let program = env::current_exe()?;
        // Cargo builds the library in `deps`, and does not copy it to the parent folder for tests.
        let library = [format!("deps/{LIBRARY}"), LIBRARY.into()]
            .into_iter()
            .map(|name| program.with_file_name(name))
            .find(|path| path.exists())
            .with_context(|| format!("there is no {LIBRARY} beside {}", program.display()))?;
        let folder = TempDir::with_prefix("vkstage-emulate-");
        let folder = Self(folder.context("cannot make a temporary folder")?);
        symlink(library, folder.0.path().join(LIBRARY))?;
        fs::write(folder.0.path().join("layer.json"), MANIFEST)?;
        fs::create_dir(folder.reports())?;
        Ok(folder)
    }

    fn reports(&self) -> PathBuf {
        self.0.path().join("reports")
    }

    /// The environment variables that load this layer above any others. It goes first in both
    /// lists, because some loaders order layers by their names and some by their paths.
    pub fn variables(&self) -> [(&'static str, OsString); 3] {
        let first_in = |name, mut value: OsString| {
            if let Some(rest) = env::var_os(name).filter(|it| !it.is_empty()) {
                value.extend([":".into(), rest]);
            }
            (name, value)
        };
        // The loader ignores VK_ADD_LAYER_PATH if VK_LAYER_PATH is set.
        let paths = env::var_os("VK_LAYER_PATH").map_or("VK_ADD_LAYER_PATH", |_| "VK_LAYER_PATH");
        [
            first_in(paths, self.0.path().into()),
            first_in("VK_INSTANCE_LAYERS", LAYER.into()),
            (settings::REPORTS, self.reports().into()),
        ]
    }

    /// Reads the reports, in the order in which their processes began to use Vulkan.
    pub fn into_reports(self) -> Result<Vec<Report>> {
        let entries = fs::read_dir(self.reports()).context("cannot read the reports")?;
        let mut files = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
        files.retain(|file| file.extension().is_some_and(|it| it == "json"));
        files.sort();
        files.iter().map(|file| Ok(serde_json::from_slice(&fs::read(file)?)?)).collect()
    }
}
