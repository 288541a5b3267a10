//! The modules under the API form layers: each imports only from those before it.

use std::fs;
use std::path::Path;

const LAYERS: [&str; 12] = [
    "error",
    "util",
    "vulkan",
    "texels",
    "types",
    "stats",
    "sync",
    "memory",
    "upload",
    "resources",
    "submit",
    "operations",
];

/// The code of a file, or of all those in a folder, without its comments.
fn code(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| code(&entry.unwrap().path())).collect(),
        Err(_) => {
            let text = fs::read_to_string(path.with_extension("rs")).unwrap();
            text.lines().filter(|line| !line.trim_start().starts_with("//")).collect()
        }
    }
}

#[test]
fn no_two_modules_under_the_api_import_each_other() {
    for (index, module) in LAYERS.iter().enumerate() {
        let code = code(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(module));
        for path in code.split("crate::").skip(1) {
            let imported = path.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
            assert!(LAYERS[..=index].contains(&imported), "{module} imports {imported:?}");
        }
    }
}
