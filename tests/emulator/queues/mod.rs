//! Emulated queue families, and the rules between their queues.

mod commands;
mod families;
mod holding;
mod ordering;
mod ownership;

use std::{ops::Range, sync::Mutex};

use ash::vk::{self, ImageLayout as Layout};

use crate::rig::*;

/// The families of `nvidia`.
const MAIN: u32 = 0;
const TRANSFER: u32 = 1;
const COMPUTE: u32 = 2;

const NO_OWNERSHIP_TRANSFER: [u32; 2] = [vk::QUEUE_FAMILY_IGNORED; 2];
const READ: Layout = Layout::TRANSFER_SRC_OPTIMAL;
const WRITTEN: Layout = Layout::TRANSFER_DST_OPTIMAL;
const TO_WRITE: [Layout; 2] = [Layout::UNDEFINED, WRITTEN];

/// A device with a queue of each of `nvidia`'s families.
fn three_queues() -> Rig {
    with_queues(layout("nvidia"), &[(MAIN, 1), (TRANSFER, 1), (COMPUTE, 1)])
}

/// The first queue of a family. Its nth submission signals `done` with n.
struct TestQueue<'a> {
    rig: &'a Rig,
    family: u32,
    queue: Mutex<vk::Queue>,
    done: vk::Semaphore,
    submitted: Mutex<u64>,
}

type Signal = (vk::Semaphore, u64);

impl<'a> TestQueue<'a> {
    fn new(rig: &'a Rig, family: u32) -> Self {
        // SAFETY: the emulator checks that the device has this queue.
        let queue = Mutex::new(unsafe { rig.device.get_device_queue(family, 0) });
        Self { rig, family, queue, done: rig.timeline().unwrap(), submitted: Mutex::new(0) }
    }

    fn all(rig: &'a Rig) -> [Self; 3] {
        [MAIN, TRANSFER, COMPUTE].map(|family| Self::new(rig, family))
    }

    fn record(&self, body: impl FnOnce(&Encoder)) -> vk::CommandBuffer {
        let (rig, commands) = (self.rig, self.rig.commands_for(self.family).unwrap());
        rig.record(commands, |raw| body(&Encoder { device: &rig.device, raw })).unwrap()
    }

    fn submit(&self, after: Option<Signal>, body: impl FnOnce(&Encoder)) -> Signal {
        self.submit_recorded(after, self.record(body), vk::Fence::null())
    }

    fn submit_recorded(
        &self,
        after: Option<Signal>,
        commands: vk::CommandBuffer,
        fence: vk::Fence,
    ) -> Signal {
        let mut submitted = self.submitted.lock().unwrap();
        *submitted += 1;
        let signal = (self.done, *submitted);
        self.rig.submit_to(&self.queue, commands, after, Some(signal), fence).unwrap();
        signal
    }

    fn run(&self, body: impl FnOnce(&Encoder)) {
        let (done, value) = self.submit(None, body);
        self.rig.wait(done, value, u64::MAX).unwrap();
    }

    fn idle(&self) {
        // SAFETY: the queue is locked.
        unsafe { self.rig.device.queue_wait_idle(*self.queue.lock().unwrap()) }.unwrap();
    }
}

/// A mapped buffer of 4 KiB that some families share.
fn shared_buffer(rig: &Rig, families: &[u32]) -> Buffer {
    let info = buffer_info(4096).sharing_mode(vk::SharingMode::CONCURRENT);
    // SAFETY: the emulator checks the families.
    let raw = unsafe { rig.device.create_buffer(&info.queue_family_indices(families), None) };
    rig.bind(rig.own(raw.unwrap(), ash::Device::destroy_buffer), NVIDIA_HOST, 4096).unwrap()
}

fn texture_info() -> vk::ImageCreateInfo<'static> {
    image_info(vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST)
}

fn level(mip_level: u32) -> vk::ImageSubresourceLayers {
    let aspect_mask = vk::ImageAspectFlags::COLOR;
    vk::ImageSubresourceLayers { aspect_mask, mip_level, base_array_layer: 0, layer_count: 1 }
}

fn all_texels() -> vk::BufferImageCopy {
    vk::BufferImageCopy::default().image_subresource(level(0)).image_extent(IMAGE_EXTENT)
}

#[derive(Clone, Copy)]
enum Version {
    Original,
    Two,
}

/// A command buffer that is recording. Tests give it bound resources, and ranges within them.
struct Encoder<'a> {
    device: &'a ash::Device,
    raw: vk::CommandBuffer,
}

impl Encoder<'_> {
    fn fill(&self, buffer: Buffer, bytes: Range<u64>, byte: u8) {
        let (size, word) = (bytes.end - bytes.start, u32::from_ne_bytes([byte; 4]));
        // SAFETY: see the type.
        unsafe { self.device.cmd_fill_buffer(self.raw, buffer.raw, bytes.start, size, word) };
    }

    /// Copies to the same offset.
    fn copy(&self, from: Buffer, to: Buffer, bytes: Range<u64>) {
        let (at, size) = (bytes.start, bytes.end - bytes.start);
        let region = vk::BufferCopy { src_offset: at, dst_offset: at, size };
        // SAFETY: see the type.
        unsafe { self.device.cmd_copy_buffer(self.raw, from.raw, to.raw, &[region]) };
    }

    fn upload(&self, from: Buffer, to: vk::Image, region: vk::BufferImageCopy) {
        // SAFETY: see the type.
        unsafe { self.device.cmd_copy_buffer_to_image(self.raw, from.raw, to, WRITTEN, &[region]) };
    }

    fn download(&self, from: vk::Image, to: Buffer, region: vk::BufferImageCopy) {
        // SAFETY: see the type.
        unsafe { self.device.cmd_copy_image_to_buffer(self.raw, from, READ, to.raw, &[region]) };
    }

    /// Between transfers. Each half of an ownership transfer leaves the other's side empty, as it
    /// may.
    fn image_barrier(
        &self,
        version: Version,
        family: u32,
        image: vk::Image,
        families: [u32; 2],
        layouts: [Layout; 2],
    ) {
        use vk::{AccessFlags as Access, PipelineStageFlags as Stage};
        let transfers = (Stage::TRANSFER, Access::TRANSFER_READ | Access::TRANSFER_WRITE);
        let side = |is_empty, stage| if is_empty { (stage, Access::empty()) } else { transfers };
        let from = side(families[1] == family, Stage::TOP_OF_PIPE);
        let to = side(families[0] == family, Stage::BOTTOM_OF_PIPE);
        macro_rules! barrier {
            ($Barrier:ident) => {
                vk::$Barrier::default()
                    .image(image)
                    .subresource_range(WHOLE_IMAGE.level_count(vk::REMAINING_MIP_LEVELS))
                    .src_queue_family_index(families[0])
                    .dst_queue_family_index(families[1])
                    .old_layout(layouts[0])
                    .new_layout(layouts[1])
            };
        }
        let original = [barrier!(ImageMemoryBarrier).src_access_mask(from.1).dst_access_mask(to.1)];
        let two = [barrier!(ImageMemoryBarrier2)
            .src_stage_mask(vk::PipelineStageFlags2::from_raw(from.0.as_raw().into()))
            .dst_stage_mask(vk::PipelineStageFlags2::from_raw(to.0.as_raw().into()))
            .src_access_mask(vk::AccessFlags2::from_raw(from.1.as_raw().into()))
            .dst_access_mask(vk::AccessFlags2::from_raw(to.1.as_raw().into()))];
        let info = vk::DependencyInfo::default().image_memory_barriers(&two);
        let (device, flags) = (self.device, vk::DependencyFlags::empty());
        // SAFETY: see the type.
        unsafe {
            match version {
                Version::Original => {
                    device.cmd_pipeline_barrier(self.raw, from.0, to.0, flags, &[], &[], &original)
                }
                Version::Two => device.cmd_pipeline_barrier2(self.raw, &info),
            }
        }
    }

    fn change_layout(&self, image: vk::Image, layouts: [Layout; 2]) {
        self.image_barrier(Version::Original, MAIN, image, NO_OWNERSHIP_TRANSFER, layouts);
    }

    fn buffer_barrier(&self, buffer: Buffer, bytes: Range<u64>, [from, to]: [u32; 2]) {
        let barriers = [vk::BufferMemoryBarrier2::default()
            .buffer(buffer.raw)
            .offset(bytes.start)
            .size(bytes.end - bytes.start)
            .src_queue_family_index(from)
            .dst_queue_family_index(to)];
        let info = vk::DependencyInfo::default().buffer_memory_barriers(&barriers);
        // SAFETY: see the type.
        unsafe { self.device.cmd_pipeline_barrier2(self.raw, &info) };
    }
}
