//! With the `spirv` feature, compiles `shaders/NAME` to `$OUT_DIR/NAME.spv` for the tests and
//! examples. The library's own shader is checked in, compiled.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs, process};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if cfg!(feature = "spirv")
        && let Err(error) = compile_all()
    {
        eprintln!("{error}");
        process::exit(1);
    }
}

fn compile_all() -> Result<()> {
    // Cargo watches a directory as a whole, so this sees new files too.
    println!("cargo::rerun-if-changed=shaders");
    // A test runs this program on broken shaders.
    println!("cargo::rustc-env=VKSTAGE_BUILD_SCRIPT={}", env::current_exe()?.display());

    let out_dir = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    for entry in fs::read_dir("shaders").map_err(|error| format!("shaders: {error}"))? {
        let entry = entry?;
        let path = entry.path();
        if is_ray_tracing(&path) || has_extension(&path, ["vert", "frag", "comp"]) {
            compile(&path, &out_dir.join(format!("{}.spv", entry.file_name().display())))?;
        }
    }
    Ok(())
}

fn has_extension(path: &Path, extensions: [&str; 3]) -> bool {
    path.extension().is_some_and(|it| extensions.iter().any(|&extension| it == extension))
}

/// Ray tracing needs SPIR-V 1.4, so its stages are compiled for Vulkan 1.2, and the others for 1.1.
fn is_ray_tracing(source: &Path) -> bool {
    has_extension(source, ["rgen", "rmiss", "rchit"])
}

/// Runs the first compiler that is installed.
#[cfg(not(feature = "shaders"))]
fn compile(source: &Path, output: &Path) -> Result<()> {
    let target = if is_ray_tracing(source) { "vulkan1.2" } else { "vulkan1.1" };
    let compilers: [(&str, &[&str]); 2] = [
        ("glslangValidator", &["--quiet", "--target-env", target]),
        ("glslc", &[&format!("--target-env={target}")]),
    ];
    for (name, flags) in compilers {
        match process::Command::new(name).args(flags).arg("-o").args([output, source]).output() {
            Ok(ran) if ran.status.success() => return Ok(()),
            Ok(ran) => {
                let log = [ran.stdout, ran.stderr].concat();
                let log = format!("{}\n{name}: {}", String::from_utf8_lossy(&log), ran.status);
                return Err(locate(source, &log));
            }
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            Err(error) => return Err(format!("{name} would not start: {error}").into()),
        }
    }
    Err("The examples and tests need a shader compiler, and neither glslangValidator nor glslc is \
         on the PATH.\nInstall one (on Debian and Ubuntu: apt install glslang-tools; the Vulkan \
         SDK has both),\nor add `--features shaders` to build a bundled one, which takes minutes."
        .into())
}

/// Runs the bundled compiler.
#[cfg(feature = "shaders")]
fn compile(source: &Path, output: &Path) -> Result<()> {
    use glslang::error::GlslangError;
    use glslang::{
        Compiler, CompilerOptions, ShaderInput, ShaderSource, ShaderStage, SpirvVersion, Target,
        VulkanVersion,
    };

    let stage = match source.extension().and_then(|it| it.to_str()) {
        Some("vert") => ShaderStage::Vertex,
        Some("frag") => ShaderStage::Fragment,
        Some("rgen") => ShaderStage::RayGeneration,
        Some("rmiss") => ShaderStage::Miss,
        Some("rchit") => ShaderStage::ClosestHit,
        _ => ShaderStage::Compute,
    };
    let target = if is_ray_tracing(source) {
        Target::Vulkan { version: VulkanVersion::Vulkan1_2, spirv_version: SpirvVersion::SPIRV1_5 }
    } else {
        Target::Vulkan { version: VulkanVersion::Vulkan1_1, spirv_version: SpirvVersion::SPIRV1_3 }
    };
    let options = CompilerOptions { target, ..CompilerOptions::default() };
    let text = fs::read_to_string(source).map_err(|error| locate(source, &error.to_string()))?;
    let text = ShaderSource::from(text);

    let compiler = Compiler::acquire().ok_or("glslang did not start")?;
    let words = ShaderInput::new(&text, stage, &options, None::<&[(&str, Option<&str>)]>, None)
        .and_then(|input| compiler.create_shader(input)?.compile())
        .map_err(|error| match error {
            GlslangError::ParseError(log) | GlslangError::LinkError(log) => {
                locate(source, &log.log)
            }
            other => locate(source, &other.to_string()),
        })?;
    Ok(fs::write(output, Vec::from_iter(words.into_iter().flat_map(u32::to_le_bytes)))?)
}

/// Rewrites each compiler's messages as `shaders/NAME:12: ...`, which editors can follow.
fn locate(source: &Path, log: &str) -> Box<dyn Error> {
    let file = format!("{}:", source.display());
    let lines = log.lines().filter(|line| !line.is_empty()).map(|line| {
        let line = line.trim_start_matches("ERROR: ");
        // The bundled compiler knows the file only as string 0.
        match line.strip_prefix(&file).or(line.strip_prefix("0:")) {
            Some(number_and_message) => format!("{file}{number_and_message}"),
            None => format!("{file} {line}"),
        }
    });
    lines.collect::<Vec<_>>().join("\n").into()
}
