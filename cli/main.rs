//! The `vkstage` command: checks a device, replays WebGPU buffer calls, and explains what the
//! library made of them.
//!
//! It uses only the library's public API. `docs/cli.md` is its manual.

#![deny(unsafe_code)]

mod call_runner;
mod case;
mod case_file;
mod check;
mod driver;
mod families;
mod gpu;
mod info;
#[path = "../src/emulator/json.rs"]
mod json;
mod outcome;
mod picture;
mod replay;
mod report;
mod save;
mod scenarios;
#[path = "../src/emulator/text.rs"]
mod text;
mod text_layout;
mod work_releaser;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, Parser};
use vkstage::emulator::GpuLayout;

use case::Case;
use check::Check;
use gpu::Gpu;
use picture::Picture;
use replay::Replay;
use report::{Explanation, Json, Plain, Report};

const FAILED: u8 = 1;
const COULD_NOT_RUN: u8 = 2;
/// What a shell reports for a program that `SIGPIPE` ended.
const PIPE_CLOSED: u8 = 141;

/// Checks a Vulkan device, replays WebGPU buffer calls on it, and explains what each really did.
#[derive(Parser)]
#[command(version)]
enum CliCommand {
    /// Print a GPU's heaps and types, and which type each kind of buffer gets
    Info {
        #[command(flatten)]
        common: Common,
        /// Also write the GPU's layout to a file, which --gpu takes on any machine
        #[arg(long, value_name = "FILE.json")]
        save: Option<PathBuf>,
    },
    /// Test that every byte arrives on a GPU, time each path, and print a report
    Check {
        #[command(flatten)]
        options: RunOptions,
        /// Picks the stress's calls and data
        #[arg(long, default_value_t = 1)]
        seed: u64,
        /// How long one step may take before it is reported as a hang
        #[arg(long, value_name = "SECONDS", default_value_t = check::DEFAULT_TIMEOUT)]
        #[arg(value_parser = clap::value_parser!(u64).range(1..))]
        timeout: u64,
    },
    /// Run case files, and check each step's result
    Replay {
        /// Case files: JSON Lines, or pretty-printed JSON
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// Print what each call really did, with the GPUs side by side
        #[arg(long)]
        explain: bool,
        /// Also draw a timeline of each case
        #[arg(long, value_name = "FILE.svg")]
        svg: Option<PathBuf>,
        #[command(flatten)]
        options: RunOptions,
    },
    /// Explain a built-in scenario, by default on a discrete and a unified GPU
    Explain {
        /// The scenario. With none, they are listed
        name: Option<String>,
        /// Also draw its timeline
        #[arg(long, value_name = "FILE.svg", requires = "name")]
        svg: Option<PathBuf>,
        #[command(flatten)]
        options: RunOptions,
    },
}

#[derive(Args)]
struct Common {
    #[arg(long = "gpu", value_name = "NAME|FILE.json", help = gpu_help())]
    gpus: Vec<PathBuf>,
    /// Print JSON, for programs
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
struct RunOptions {
    #[command(flatten)]
    common: Common,
    /// Fail on any message from the Khronos validation layer, emulator violation or leak
    #[arg(long)]
    validate: bool,
}

fn gpu_help() -> String {
    format!(
        "A GPU to emulate ({}, a layout file, or a vulkan.gpuinfo.org report), or `{}` for \
         this machine's. Can be repeated",
        Vec::from_iter(GpuLayout::builtin_names()).join(", "),
        gpu::REAL
    )
}

fn main() -> ExitCode {
    let is_closed_pipe = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    match run(CliCommand::parse(), &mut io::stdout().lock()) {
        Ok(code) => code,
        Err(error) if error.downcast_ref().is_some_and(is_closed_pipe) => PIPE_CLOSED.into(),
        Err(error) => {
            // If standard error is closed as well, the exit code is all that is left.
            let _ = writeln!(io::stderr(), "error: {error:#}");
            COULD_NOT_RUN.into()
        }
    }
}

fn run(command: CliCommand, out: &mut impl Write) -> Result<ExitCode> {
    match command {
        CliCommand::Info { common, save } => print_info(&common, save.as_deref(), out)?,
        CliCommand::Check { options: RunOptions { common, validate }, seed, timeout } => {
            let check = Check { seed, timeout: Duration::from_secs(timeout), validate };
            return check.run(&common.gpus(&[gpu::REAL])?, common.json, out).map(exit_code);
        }
        CliCommand::Explain { name: None, options, .. } => {
            scenarios::list(out, options.common.json)?
        }
        CliCommand::Explain { name: Some(name), svg, options } => {
            let cases = scenarios::load(&name)?;
            return replay(&cases, &scenarios::DEFAULT_GPUS, &options, true, svg.as_deref(), out);
        }
        CliCommand::Replay { files, explain, svg, options } => {
            let mut cases = Vec::new();
            for file in &files {
                cases.extend(case_file::read(file)?);
            }
            return replay(&cases, &[gpu::REAL], &options, explain, svg.as_deref(), out);
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn print_info(common: &Common, save_to: Option<&Path>, out: &mut impl Write) -> Result<()> {
    let count = common.gpus.len();
    ensure!(
        save_to.is_none() || count <= 1,
        "--save writes one GPU's layout, and --gpu names {count}"
    );
    let mut described = Vec::new();
    for (index, gpu) in common.gpus(&[gpu::REAL])?.iter().enumerate() {
        let open = gpu.open(false)?;
        if let Some(path) = save_to {
            save::layout(path, gpu, &open.device)?;
        }
        if common.json {
            described.push(info::json(gpu, &open.device));
        } else {
            write!(out, "{}", if index == 0 { "" } else { "\n" })?;
            info::print(out, gpu, &open.device)?;
        }
    }
    if common.json {
        writeln!(out, "{}", serde_json::json!({ "gpus": described }))?;
    }
    Ok(())
}

fn replay(
    cases: &[Case],
    default_gpus: &[&str],
    RunOptions { common, validate }: &RunOptions,
    explain: bool,
    svg: Option<&Path>,
    out: &mut impl Write,
) -> Result<ExitCode> {
    let gpus = &common.gpus(default_gpus)?;
    let report: &mut dyn Report = match (common.json, explain) {
        (true, _) => &mut Json::new(out, explain),
        (false, true) => &mut Explanation(out),
        (false, false) => &mut Plain(out),
    };
    let replay = Replay { cases, gpus, validate: *validate, device_per_case: explain };
    let tally = match svg {
        None => replay.run(report)?,
        Some(path) => {
            let mut picture = Picture::new(path, report)?;
            let tally = replay.run(&mut picture)?;
            picture.save()?;
            tally
        }
    };
    Ok(exit_code(tally.failed == 0))
}

fn exit_code(passed: bool) -> ExitCode {
    if passed { ExitCode::SUCCESS } else { FAILED.into() }
}

impl Common {
    fn gpus(&self, default: &[&str]) -> Result<Vec<Gpu>> {
        match self.gpus.is_empty() {
            true => default.iter().map(|name| Gpu::load(Path::new(name))).collect(),
            false => self.gpus.iter().map(|name| Gpu::load(name)).collect(),
        }
    }
}
