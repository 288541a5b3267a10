//! Counts and checks barriers, and rewrites their queue families for the one real queue.
//!
//! On the real queue, the release half of an ownership transfer performs the layout transition, and
//! all later work is ordered after it. The acquire half, which the program may never record, is
//! then left with nothing to do.

use std::borrow::Cow;

use ash::vk::{self, PipelineStageFlags2 as Stages};

use crate::emulator::{
    Habit,
    device::{DEVICES, EmulatedDevice},
    queues::{AccessKind, BarrierTransition, CommandChecker},
    raw::array,
};

/// A buffer or image barrier, of either version.
trait Barrier: Copy {
    fn transition(&self) -> BarrierTransition;
    /// Checks the barrier against its queue family, and records its use of the resource. Returns
    /// the kind of that use, if there is one.
    fn note(&self, checker: &CommandChecker) -> Option<AccessKind>;
    /// Replaces the queue family indices with real ones, and adjusts a release or an acquire as the
    /// module's comment describes.
    fn rewrite_for_real_queue(&mut self, families: [u32; 2], access: Option<AccessKind>);
}

macro_rules! barriers {
    ($(
        $Barrier:ident($Flags:ident): $note:ident($resource:ident $(, $part:ident)*)
        $(, layouts($old:ident, $new:ident))? $(, stages($src:ident, $dst:ident))?;
    )*) => {$(
        impl Barrier for vk::$Barrier<'_> {
            fn transition(&self) -> BarrierTransition {
                let families = [self.src_queue_family_index, self.dst_queue_family_index];
                BarrierTransition { families, layouts: None$(.or(Some([self.$old, self.$new])))? }
            }

            fn note(&self, checker: &CommandChecker) -> Option<AccessKind> {
                let access = checker.barrier_access(self.$resource, self.transition());
                access.inspect(|&it| checker.$note(self.$resource, $(self.$part,)* it));
                $(
                    // A release ignores the destination stages, and an acquire the source stages.
                    let (mut from, mut to) = (self.$src, self.$dst);
                    match access {
                        Some(AccessKind::Release(_)) => to = Stages::NONE,
                        Some(AccessKind::Acquire(_)) => from = Stages::NONE,
                        _ => {}
                    }
                    checker.stages(from | to);
                )?
                access
            }

            fn rewrite_for_real_queue(&mut self, families: [u32; 2], access: Option<AccessKind>) {
                [self.src_queue_family_index, self.dst_queue_family_index] = families;
                match access {
                    Some(AccessKind::Release(_)) => {
                        self.dst_access_mask = vk::$Flags::MEMORY_READ | vk::$Flags::MEMORY_WRITE;
                        $(self.$dst = Stages::ALL_COMMANDS;)?
                    }
                    Some(AccessKind::Acquire(_)) => {
                        self.src_access_mask = vk::$Flags::empty();
                        $(self.$src = Stages::NONE;)?
                        $(self.$old = self.$new;)?
                    }
                    _ => {}
                }
            }
        }
    )*};
}

barriers! {
    BufferMemoryBarrier(AccessFlags): bytes(buffer, offset, size);
    BufferMemoryBarrier2(AccessFlags2): bytes(buffer, offset, size),
        stages(src_stage_mask, dst_stage_mask);
    ImageMemoryBarrier(AccessFlags): subresources(image, subresource_range),
        layouts(old_layout, new_layout);
    ImageMemoryBarrier2(AccessFlags2): subresources(image, subresource_range),
        layouts(old_layout, new_layout), stages(src_stage_mask, dst_stage_mask);
}

/// Returns the barriers to record on the real queue, and whether any of them is a release. The
/// slice is copied only if a barrier has to change.
fn for_real_queue<'a, B: Barrier>(
    device: &EmulatedDevice,
    checker: Option<&CommandChecker>,
    barriers: &'a [B],
) -> (Cow<'a, [B]>, bool) {
    let (mut rewritten, mut releases) = (Cow::Borrowed(barriers), false);
    let emulated = 0..device.gpu.layout.queue_families.len() as u32;
    for (index, barrier) in barriers.iter().enumerate() {
        let access = checker.and_then(|checker| barrier.note(checker));
        releases |= matches!(access, Some(AccessKind::Release(_)));
        let families = barrier.transition().families;
        let real = families
            .map(|it| device.queues.real_family.filter(|_| emulated.contains(&it)).unwrap_or(it));
        if real != families {
            rewritten.to_mut()[index].rewrite_for_real_queue(real, access);
        }
    }
    (rewritten, releases)
}

fn check_layers(
    device: &EmulatedDevice,
    call: &str,
    image: vk::Image,
    range: vk::ImageSubresourceRange,
) {
    if device.gpu.habits.has(Habit::SliceBarriers)
        && range.layer_count != vk::REMAINING_ARRAY_LAYERS
        && device.with_object(device.id(image), |it| it.is_2d_array_compatible) == Some(true)
    {
        let (count, remedy) = (range.layer_count, "use VK_REMAINING_ARRAY_LAYERS");
        let rule =
            format!("a layer count of {count} counts slices of 3D image {image:?}; {remedy}");
        device.gpu.violation(call, rule);
    }
}

fn note_barrier(device: &EmulatedDevice, to_host: bool) {
    device.gpu.count(|counts| {
        counts.barriers += 1;
        counts.host_barriers += u64::from(to_host);
    });
}

/// # Safety
/// As for `vkCmdPipelineBarrier`.
pub unsafe extern "system" fn cmd_pipeline_barrier(
    commands: vk::CommandBuffer,
    from: vk::PipelineStageFlags,
    to: vk::PipelineStageFlags,
    flags: vk::DependencyFlags,
    global_count: u32,
    globals: *const vk::MemoryBarrier,
    buffer_count: u32,
    buffers: *const vk::BufferMemoryBarrier,
    image_count: u32,
    images: *const vk::ImageMemoryBarrier,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(commands);
        for it in array(images, image_count) {
            check_layers(&device, "vkCmdPipelineBarrier", it.image, it.subresource_range);
        }
        note_barrier(&device, to.contains(vk::PipelineStageFlags::HOST));
        let checker = CommandChecker::new(&device, commands, "vkCmdPipelineBarrier");
        let checker = checker.as_ref();
        checker.inspect(|it| it.stages(Stages::from_raw((from | to).as_raw().into())));
        let (buffers, releases_buffer) =
            for_real_queue(&device, checker, array(buffers, buffer_count));
        let (images, releases_image) = for_real_queue(&device, checker, array(images, image_count));
        let releases = releases_buffer || releases_image;
        (device.real.cmd_pipeline_barrier)(
            commands,
            from,
            if releases { to | vk::PipelineStageFlags::ALL_COMMANDS } else { to },
            flags,
            global_count,
            globals,
            buffer_count,
            buffers.as_ptr(),
            image_count,
            images.as_ptr(),
        );
    }
}

/// # Safety
/// As for `vkCmdPipelineBarrier2`.
pub unsafe extern "system" fn cmd_pipeline_barrier2(
    commands: vk::CommandBuffer,
    info: *const vk::DependencyInfo,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let (device, it) = (DEVICES.get(commands), &*info);
        let globals = array(it.p_memory_barriers, it.memory_barrier_count);
        let buffers = array(it.p_buffer_memory_barriers, it.buffer_memory_barrier_count);
        let images = array(it.p_image_memory_barriers, it.image_memory_barrier_count);
        for it in images {
            check_layers(&device, "vkCmdPipelineBarrier2", it.image, it.subresource_range);
        }
        let mut stages = (globals.iter().map(|it| it.dst_stage_mask))
            .chain(buffers.iter().map(|it| it.dst_stage_mask))
            .chain(images.iter().map(|it| it.dst_stage_mask));
        note_barrier(&device, stages.any(|to| to.contains(Stages::HOST)));
        let checker = CommandChecker::new(&device, commands, "vkCmdPipelineBarrier2");
        let checker = checker.as_ref();
        for global in globals {
            checker.inspect(|it| it.stages(global.src_stage_mask | global.dst_stage_mask));
        }
        let (buffers, _) = for_real_queue(&device, checker, buffers);
        let (images, _) = for_real_queue(&device, checker, images);
        let info = it.buffer_memory_barriers(&buffers).image_memory_barriers(&images);
        (device.real.cmd_pipeline_barrier2)(commands, &info);
    }
}
