//! With the `shaders` feature, compiles `shaders/NAME` to `$OUT_DIR/NAME.spv` for the tests and
//! examples. The library itself has no shaders.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "shaders")]
    if let Err(error) = shaders::compile_all() {
        eprintln!("{error}");
        std::process::exit(1);
    }
}

#[cfg(feature = "shaders")]
mod shaders {
    use std::error::Error;
    use std::path::{Path, PathBuf};
    use std::{env, fs};

    use glslang::error::GlslangError;
    use glslang::{
        Compiler, CompilerOptions, ShaderInput, ShaderSource, ShaderStage, SpirvVersion, Target,
        VulkanVersion,
    };

    pub fn compile_all() -> Result<(), Box<dyn Error>> {
        // Cargo watches a directory as a whole, so this sees new files too.
        println!("cargo::rerun-if-changed=shaders");
        // A test runs this program on broken shaders.
        println!("cargo::rustc-env=VKSTAGE_BUILD_SCRIPT={}", env::current_exe()?.display());

        let out_dir = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
        let compiler = Compiler::acquire().ok_or("glslang did not start")?;
        for entry in fs::read_dir("shaders").map_err(|error| format!("shaders: {error}"))? {
            let entry = entry?;
            let path = entry.path();
            let Some(stage) = stage_of(&path) else { continue };
            let source = fs::read_to_string(&path)
                .map_err(|error| format!("{}: {error}", path.display()))?;
            let words = compile(compiler, source, stage).map_err(|error| locate(&path, error))?;
            let bytes: Vec<u8> = words.into_iter().flat_map(u32::to_le_bytes).collect();
            fs::write(out_dir.join(format!("{}.spv", entry.file_name().display())), bytes)?;
        }
        Ok(())
    }

    fn stage_of(path: &Path) -> Option<ShaderStage> {
        match path.extension()?.to_str()? {
            "vert" => Some(ShaderStage::Vertex),
            "frag" => Some(ShaderStage::Fragment),
            "comp" => Some(ShaderStage::Compute),
            _ => None,
        }
    }

    fn compile(
        compiler: &Compiler,
        source: String,
        stage: ShaderStage,
    ) -> Result<Vec<u32>, GlslangError> {
        let target = Target::Vulkan {
            version: VulkanVersion::Vulkan1_2,
            spirv_version: SpirvVersion::SPIRV1_5,
        };
        let options = CompilerOptions { target, ..CompilerOptions::default() };
        let source = ShaderSource::from(source);
        let input =
            ShaderInput::new(&source, stage, &options, None::<&[(&str, Option<&str>)]>, None)?;
        compiler.create_shader(input)?.compile()
    }

    /// Rewrites glslang's `ERROR: 0:12: ...` as `shaders/NAME:12: ...`, which editors can follow.
    fn locate(path: &Path, error: GlslangError) -> String {
        let log = match error {
            GlslangError::ParseError(log) | GlslangError::LinkError(log) => log.log,
            other => other.to_string(),
        };
        let lines = log.lines().filter(|line| !line.is_empty()).map(|line| {
            match line.strip_prefix("ERROR: 0:") {
                Some(number_and_message) => format!("{}:{number_and_message}", path.display()),
                None => format!("{}: {line}", path.display()),
            }
        });
        lines.collect::<Vec<_>>().join("\n")
    }
}
