//! The bundled shader compiler. Its tests have a small program of their own, so that the other
//! programs need not be built a second time with the `shaders` feature.

#[path = "engine/build_script.rs"]
mod build_script;

/// Only the bundled compiler is the same everywhere.
#[test]
fn the_checked_in_spirv_is_what_its_glsl_compiles_to() {
    let compiled: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/scatter.comp.spv"));
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/shaders/scatter.comp.spv");
    if std::env::var_os("UPDATE_SPIRV").is_some() {
        std::fs::write(path, compiled).unwrap();
    }
    assert!(std::fs::read(path).unwrap() == compiled, "run this again with UPDATE_SPIRV=1");
}
