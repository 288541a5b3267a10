//! What real programs do, counted at the driver. There a barrier, a wait, a submit and an allocation
//! each cost dearly, so these hold each to its right number, for buffers and textures alike.

mod churn;
mod placement;
mod threads;
mod uploads;

use vkstage::emulator::{Counts, GpuLayout};
use vkstage::*;

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Buffer,
    Texture,
}

const KINDS: [Kind; 2] = [Kind::Buffer, Kind::Texture];

enum WorkloadResource {
    Buffer(Buffer),
    Texture(Texture),
}

impl Kind {
    /// A texture is rounded up to whole rows.
    fn try_make(self, rig: &Rig, size: u64) -> Result<WorkloadResource> {
        let width = match size {
            ..=16_384 => 16,
            16_385..=8_388_608 => 512,
            _ => 4096,
        };
        self.try_make_image(rig, [width, size.div_ceil(4 * u64::from(width)) as u32], size)
    }

    fn make(self, rig: &Rig, size: u64) -> WorkloadResource {
        self.try_make(rig, size).unwrap()
    }

    fn make_frame(self, rig: &Rig, [width, height]: [u32; 2]) -> WorkloadResource {
        self.try_make_image(rig, [width, height], 4 * u64::from(width * height)).unwrap()
    }

    fn try_make_image(
        self,
        rig: &Rig,
        [width, height]: [u32; 2],
        size: u64,
    ) -> Result<WorkloadResource> {
        let mut texture = rgba(width, height);
        texture.usage |= TextureUsage::TEXTURE_BINDING;
        let buffer = BufferDescriptor::new(size, COPY | Usage::STORAGE);
        match self {
            Self::Buffer => rig.device.create_buffer(&buffer).map(WorkloadResource::Buffer),
            Self::Texture => rig.device.create_texture(&texture).map(WorkloadResource::Texture),
        }
    }
}

impl WorkloadResource {
    fn size(&self) -> u64 {
        match self {
            Self::Buffer(buffer) => buffer.size(),
            Self::Texture(texture) => 4 * u64::from(texture.size()[0] * texture.size()[1]),
        }
    }

    /// Writes its first bytes, which for a texture are whole rows.
    fn write(&self, rig: &Rig, data: &[u8]) -> Result<()> {
        match self {
            Self::Buffer(buffer) => rig.queue.write_buffer(buffer, 0, data),
            Self::Texture(texture) => {
                let width = texture.size()[0];
                let size = [width, data.len() as u32 / 4 / width, 1];
                rig.queue.write_texture(texture, data, Default::default(), size)
            }
        }
    }

    fn read(&self, rig: &Rig) -> Vec<u8> {
        match self {
            Self::Buffer(buffer) => rig.read(buffer),
            Self::Texture(texture) => read_whole(&rig.queue, texture).unwrap(),
        }
    }

    fn declare(&self, encoder: &mut CommandEncoder) -> Result<()> {
        match self {
            Self::Buffer(buffer) => encoder.use_buffer(buffer, .., Access::STORAGE_READ).map(drop),
            Self::Texture(texture) => {
                encoder.use_texture(texture, TextureAccess::SAMPLED).map(drop)
            }
        }
    }

    /// Submits a frame whose shaders read it.
    fn draw(&self, rig: &Rig) -> Submission {
        rig.run(|encoder| self.declare(encoder))
    }
}

/// With no validation, which takes minutes over this many objects and regions, and no poison.
fn quick(layout: GpuLayout, options: Options) -> Rig {
    let rig = Rig::unvalidated([layout], options).next().unwrap();
    rig.emulator().set_poison(false);
    rig
}

fn each_kind_on_each_gpu(options: Options, test: impl Fn(&Rig, Kind)) {
    let _watchdog = watchdog();
    for (gpu, kind) in BOTH_KINDS.into_iter().flat_map(|gpu| KINDS.map(|kind| (gpu, kind))) {
        eprintln!("{kind:?} on {gpu}");
        test(&quick(layout(gpu), options), kind);
    }
}

fn counting<T>(rig: &Rig, work: impl FnOnce() -> T) -> Counts {
    let before = rig.emulator().counts();
    work();
    rig.emulator().counts().since(&before)
}

/// What the driver has given. The library's report must say the same.
#[track_caller]
fn held(rig: &Rig) -> u64 {
    rig.assert_report_agrees();
    rig.emulator().heap_usage().iter().map(|heap| heap.used).sum()
}

fn peak(rig: &Rig) -> u64 {
    rig.emulator().heap_usage().iter().map(|heap| heap.peak).sum()
}
