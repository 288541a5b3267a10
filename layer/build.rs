//! The loader unloads a layer with its last instance. This one stays, so that its counts cover the
//! whole process, and its thread and exit handler keep their code.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
}
