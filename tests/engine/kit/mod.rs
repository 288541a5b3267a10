//! Just enough of an engine to test with.

mod canvas;
mod engine_device;
mod extensions;
mod spy;

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

use ash::vk;
use bytemuck::cast_slice;
use vkstage::*;

pub use canvas::Canvas;
pub use engine_device::EngineDevice;
pub use extensions::{properties, rigs_with};
pub use spy::{Command, Spy};

use crate::common::{COPY, Rig, pattern};
use crate::support::{Bindings, ComputePipeline, Destroy, Owned, STORAGE, spirv};

/// A storage buffer that can also be written and read back.
pub const DATA: Usage = COPY.union(Usage::STORAGE);

/// Makes Vulkan objects on a device, and keeps them until it is dropped and the GPU is idle.
pub struct Engine {
    pub device: Device,
    pub vk: ash::Device,
    pool: vk::CommandPool,
    increment: RefCell<Option<Rc<ComputePipeline>>>,
    kept: RefCell<Vec<Box<dyn Any>>>,
}

impl Engine {
    pub fn new(device: &Device) -> Self {
        let vk = device.raw().device.clone();
        let info =
            vk::CommandPoolCreateInfo::default().queue_family_index(device.raw().queue_family);
        // SAFETY: the family is the device's.
        let pool = unsafe { vk.create_command_pool(&info, None) }.unwrap();
        let (increment, kept) = Default::default();
        let engine = Self { device: device.clone(), vk, pool, increment, kept };
        // SAFETY: it is new.
        unsafe { engine.own(pool) };
        engine
    }

    pub fn keep<T: 'static>(&self, object: T) -> Rc<T> {
        let object = Rc::new(object);
        self.kept.borrow_mut().push(Box::new(object.clone()));
        object
    }

    /// # Safety
    /// The handle is of this device, and nothing else destroys it.
    pub unsafe fn own<T: Destroy + 'static>(&self, handle: T) -> T {
        // SAFETY: by the contract, and `drop` waits for the GPU first.
        **self.keep(unsafe { Owned::new(&self.vk, handle) })
    }

    pub fn semaphore(&self, kind: vk::SemaphoreType) -> vk::Semaphore {
        let mut kind = vk::SemaphoreTypeCreateInfo::default().semaphore_type(kind);
        let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
        // SAFETY: the device has timeline semaphores.
        unsafe { self.own(self.vk.create_semaphore(&info, None).unwrap()) }
    }

    pub fn fence(&self) -> vk::Fence {
        // SAFETY: a fence needs nothing.
        unsafe { self.own(self.vk.create_fence(&Default::default(), None).unwrap()) }
    }

    /// A view of the first layer and mip level of a 2D texture that can be sampled or drawn to.
    pub fn view(&self, texture: &Texture) -> vk::ImageView {
        let info = vk::ImageViewCreateInfo::default()
            .image(texture.raw().unwrap())
            .view_type(vk::ImageViewType::TYPE_2D)
            .format(texture.format())
            .subresource_range(first_subresource());
        self.keep(texture.clone());
        // SAFETY: the view matches its image, which is kept for longer.
        unsafe { self.own(self.vk.create_image_view(&info, None).unwrap()) }
    }

    /// `spirv` is one of the compute shaders in shaders/, and `kinds` are its bindings.
    pub fn pipeline(&self, spirv: &[u8], kinds: &[vk::DescriptorType]) -> Rc<ComputePipeline> {
        // SAFETY: as said above, and it is kept until the GPU is idle.
        self.keep(unsafe { ComputePipeline::new(&self.vk, spirv, kinds) }.unwrap())
    }

    pub fn bindings(&self, pipeline: &ComputePipeline, buffers: &[RawBuffer]) -> Rc<Bindings> {
        // SAFETY: the buffers have just been declared, and the set is kept until the GPU is idle.
        self.keep(unsafe { pipeline.layout.bindings(buffers) }.unwrap())
    }

    /// Records a dispatch that sets each word of `to` to that of `from`, plus 1.
    ///
    /// # Safety
    /// `commands` is recording, and may use both as storage buffers.
    pub unsafe fn record_increment(
        &self,
        commands: vk::CommandBuffer,
        from: RawBuffer,
        to: RawBuffer,
    ) {
        let mut pipeline = self.increment.borrow_mut();
        let pipeline =
            pipeline.get_or_insert_with(|| self.pipeline(spirv!("increment.comp"), &[STORAGE; 2]));
        let (bindings, words) = (self.bindings(pipeline, &[from, to]), from.size.min(to.size) / 4);
        // SAFETY: by the contract, and the words are within both.
        unsafe { pipeline.dispatch(commands, &bindings, &[], [words as u32, 1, 1]) };
    }

    /// The same in an encoder, with its uses declared.
    pub fn increment(
        &self,
        encoder: &mut CommandEncoder,
        from: &Buffer,
        to: &Buffer,
    ) -> Result<()> {
        let from = encoder.use_buffer(from, .., Access::STORAGE_READ)?;
        let to = encoder.use_buffer(to, .., Access::STORAGE_WRITE)?;
        // SAFETY: both uses are declared.
        unsafe { encoder.record_raw(|commands| self.record_increment(commands, from, to)) }
    }

    /// Declares and records a fill of a range with copies of `word`.
    pub fn fill(
        &self,
        encoder: &mut CommandEncoder,
        buffer: &Buffer,
        range: impl std::ops::RangeBounds<u64>,
        word: u32,
    ) -> Result<()> {
        let raw = encoder.use_buffer(buffer, range, Access::TRANSFER_WRITE)?;
        // SAFETY: the use is declared.
        unsafe {
            encoder.record_raw(|commands| {
                self.vk.cmd_fill_buffer(commands, raw.buffer, raw.offset, raw.size, word)
            })
        }
    }

    /// A command buffer of the engine's own.
    ///
    /// # Safety
    /// `record` records valid commands.
    pub unsafe fn record(&self, record: impl FnOnce(vk::CommandBuffer)) -> vk::CommandBuffer {
        let info = vk::CommandBufferAllocateInfo::default()
            .command_pool(self.pool)
            .command_buffer_count(1);
        // SAFETY: by the contract. Only this thread has the pool.
        unsafe {
            let commands = self.vk.allocate_command_buffers(&info).unwrap()[0];
            self.vk.begin_command_buffer(commands, &Default::default()).unwrap();
            record(commands);
            self.vk.end_command_buffer(commands).unwrap();
            commands
        }
    }

    /// A submit that the library knows nothing of.
    ///
    /// # Safety
    /// It is valid on the device's queue.
    pub unsafe fn submit(&self, info: vk::SubmitInfo<'_>) {
        let submit = |queue| {
            // SAFETY: by the contract, and the queue is locked.
            unsafe { self.vk.queue_submit(queue, &[info], vk::Fence::null()) }
        };
        self.device.queue().with_lock(submit).unwrap();
    }

    /// Records and submits commands that the library knows nothing of.
    ///
    /// # Safety
    /// `record` records commands that are valid at this point on the queue.
    pub unsafe fn run(&self, record: impl FnOnce(vk::CommandBuffer)) {
        // SAFETY: the same contract.
        unsafe { self.submit(vk::SubmitInfo::default().command_buffers(&[self.record(record)])) }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.increment.take();
        let mut kept = self.kept.take();
        if std::thread::panicking() {
            // Held work would never finish.
            return std::mem::forget(kept);
        }
        // SAFETY: the queue is locked.
        self.device.queue().with_lock(|queue| unsafe { self.vk.queue_wait_idle(queue) }).unwrap();
        while kept.pop().is_some() {}
    }
}

pub fn first_subresource() -> vk::ImageSubresourceRange {
    let colour = vk::ImageSubresourceRange::default().aspect_mask(vk::ImageAspectFlags::COLOR);
    colour.level_count(1).layer_count(1)
}

/// What these tests add to the common rig.
impl Rig {
    /// A new buffer in memory that has just held another's bytes, none of them zero.
    pub fn recycled(&self, size: u64, usage: Usage) -> Buffer {
        let earlier = self.filled(&pattern(99, size.next_multiple_of(4)), usage);
        let place = earlier.raw().unwrap();
        self.wait_idle();
        drop(earlier);
        let buffer = self.buffer(size, usage);
        let raw = buffer.raw().unwrap();
        assert_eq!((raw.buffer, raw.offset), (place.buffer, place.offset), "memory was not reused");
        buffer
    }

    pub fn holding(&self, words: &[u32], usage: Usage) -> Buffer {
        self.filled(cast_slice(words), usage)
    }

    pub fn words(&self, buffer: &Buffer) -> Vec<u32> {
        self.queue.read_buffer(buffer, ..).unwrap()
    }

    /// What the counters gain while `work` runs.
    pub fn counting(&self, work: impl FnOnce()) -> Counters {
        let before = self.device.counters();
        work();
        self.device.counters().since(&before)
    }
}
