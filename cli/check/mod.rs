//! `vkstage check`: whether every byte arrives on a device, and what each path costs there.

mod bytes;
mod conformance;
mod loads;
mod measure;
mod paths;
mod report;
mod stress;
mod watch;

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use vkstage::DeviceInfo;

use crate::case::Case;
use crate::driver::Driver;
use crate::families::{self, Family};
use crate::gpu::Gpu;
use measure::Measurement;
use watch::{Findings, Watch, progress};

/// In seconds.
pub const DEFAULT_TIMEOUT: u64 = 30;

#[derive(Clone, Copy)]
pub struct Check {
    pub seed: u64,
    /// How long one step may take before it counts as a hang.
    pub timeout: Duration,
    pub validate: bool,
}

/// What is being checked.
struct Subject {
    gpu: Gpu,
    info: DeviceInfo,
    driver: Driver,
    families: Vec<Family>,
}

/// All that was found on one GPU. Each part has its own devices, so one can fail and the rest run.
struct Checked {
    subject: Subject,
    conformance: Findings<()>,
    stress: Findings<()>,
    paths: Findings<Measurement>,
}

impl Check {
    /// Prints the report, and returns whether everything passed.
    pub fn run(self, gpus: &[Gpu], as_json: bool, out: &mut impl Write) -> Result<bool> {
        let subjects = gpus.iter().map(|gpu| self.identify(gpu)).collect::<Result<Vec<_>>>()?;
        let cases = conformance::cases()?.into();
        let checked = Vec::from_iter(subjects.into_iter().map(|it| self.examine(it, &cases)));
        match as_json {
            true => writeln!(out, "{}", report::json(self, &checked))?,
            false => report::print(out, self, &checked)?,
        }
        Ok(checked.iter().all(Checked::passed))
    }

    fn identify(self, gpu: &Gpu) -> Result<Subject> {
        // Loading a driver can take far longer than any step.
        let timeout = self.timeout.max(Duration::from_secs(DEFAULT_TIMEOUT));
        let mut opened = Watch { name: "device", total: 1, timeout }.run(gpu, move |gpu, log| {
            gpu.check_textures()?;
            let open = gpu.open(self.validate)?;
            let (info, driver) = (open.device.info().clone(), Driver::of(&open.device));
            let families = families::of(&open.device);
            log.passed(Subject { gpu: gpu.clone(), info, driver, families });
            Ok(())
        });
        let failure = || anyhow!("GPU {:?}: {}", gpu.name, opened.failures.join("; "));
        opened.passes.pop().ok_or_else(failure)
    }

    fn examine(self, subject: Subject, cases: &Arc<[Case]>) -> Checked {
        // Said at once, since a driver that crashes takes the report with it.
        progress(format_args!("checking {}, on {}", subject.info.name, subject.driver));
        let (gpu, cases) = (&subject.gpu, cases.clone());
        let watch = |name, total| Watch { name, total, timeout: self.timeout };
        Checked {
            conformance: watch("conformance", cases.len())
                .run(gpu, move |gpu, log| conformance::run(self, &cases, gpu, log)),
            stress: watch("stress", stress::STEPS)
                .run(gpu, move |gpu, log| stress::run(self, gpu, log)),
            paths: watch("paths", paths::ALL.len())
                .run(gpu, move |gpu, log| measure::run(self, gpu, log)),
            subject,
        }
    }
}

impl Checked {
    fn passed(&self) -> bool {
        self.conformance.passed() && self.stress.passed() && self.paths.passed()
    }
}
