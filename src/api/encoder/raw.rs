//! *Raw commands*, which are the engine's own Vulkan commands placed among an encoder's, and the
//! declarations of what they use.

use std::ops::RangeBounds;

use ash::vk;

use super::CommandEncoder;
use super::access::{Access, TextureAccess};
use crate::api::buffer::{Buffer, RawBuffer};
use crate::api::texture::Texture;
use crate::error::{ErrorKind, Result, ensure, in_call};
use crate::operations::{EncodedCommands, RawHandleGuard};
use crate::resources::{BufferState, TextureState};
use crate::submit::{CommandList, Op};
use crate::util::UncheckedRange;

impl CommandEncoder {
    /// Declares that the next raw commands use a byte range of the buffer, and returns its raw
    /// form.
    ///
    /// Before those commands run, what was never written in the range is zeroed, and earlier work
    /// on the range is finished and visible. The buffer's memory stays alive until the commands are
    /// done. A declaration lasts for one [`record_raw`](Self::record_raw),
    /// [`execute_raw`](Self::execute_raw) or [`submit_raw`](crate::Queue::submit_raw).
    ///
    /// # Errors
    /// Validation, if the buffer is of another device, is destroyed, or lacks the usage; or if the
    /// range is not within it, or does not start where the device can bind it for that use. Device
    /// lost.
    pub fn use_buffer(
        &mut self,
        buffer: &Buffer,
        range: impl RangeBounds<u64>,
        access: Access,
    ) -> Result<RawBuffer> {
        in_call!(("use_buffer of {}", buffer.0.label), {
            let device = &self.commands.device;
            let alignment = access.check(buffer, device)?;
            let range = UncheckedRange::of_range(&range, buffer.size(), ErrorKind::Validation)?
                .aligned(alignment, 1)?
                .within(buffer.size())?;

            buffer.0.with_state(BufferState::pin)?;
            self.commands.raw_handles.push(RawHandleGuard::Buffer(buffer.0.clone()));
            self.declared_buffers.push(access.use_of(buffer, range.clone()));
            Ok(buffer.0.raw_range(&range))
        })
    }

    /// Declares that the next raw commands use the texture, and returns its image.
    ///
    /// Before those commands run, what was never written is zeroed, and the whole image is in the
    /// access's layout. Otherwise this is like [`use_buffer`](Self::use_buffer).
    ///
    /// # Errors
    /// Validation, if the texture is of another device, is destroyed, lacks the usage, or is
    /// already declared for these commands in another layout; or if it lacks a mip level that the
    /// access overwrites. Device lost.
    pub fn use_texture(&mut self, texture: &Texture, access: TextureAccess) -> Result<vk::Image> {
        in_call!(("use_texture of {}", texture.0.label), {
            let TextureAccess { scope, usage, layout, final_layout, .. } = access;
            texture.check(&self.commands.device, usage)?;
            let overwrite = access.overwrite_of(texture)?;
            let id = texture.0.id;
            if let Some(&index) = self.declared_at.get(&id) {
                let earlier = &mut self.declared_textures[index];
                ensure!(
                    (earlier.layout, earlier.final_layout) == (layout, final_layout),
                    Validation,
                    "the texture is already declared in {:?}, ending in {:?}, and cannot also be \
                     in {layout:?}, ending in {final_layout:?}",
                    earlier.layout,
                    earlier.final_layout
                );
                texture.0.with_state(|it| it.check_alive())?;
                earlier.scope = earlier.scope.union(scope);
            } else {
                texture.0.with_state(TextureState::pin)?;
                self.commands.raw_handles.push(RawHandleGuard::Texture(texture.0.clone()));
                self.declared_at.insert(id, self.declared_textures.len());
                self.declared_textures.push(access.use_of(texture));
            }
            self.declared_overwrites.extend(overwrite);
            Ok(texture.0.image)
        })
    }

    /// Lets `record` write Vulkan commands at this point, whole render passes included.
    ///
    /// `record` gets a primary command buffer that is recording and has nothing bound. The uses
    /// declared since the last raw commands are made ready before `record`'s commands, so declare
    /// them before a pass begins. If `record` panics, its commands are left out.
    ///
    /// # Errors
    /// Out of memory, or device lost. The commands are then left out, and the declarations stand.
    ///
    /// # Safety
    /// - The commands are valid for the queue, and `record` ends each render pass, query and label
    ///   that it begins. `record` does not end, reset or keep the command buffer.
    /// - The commands touch the library's resources only as declared, or as [`Buffer::use_always`],
    ///   [`Texture::use_always`] and [`use_frame_ring`](Self::use_frame_ring) allow. Barriers
    ///   between the commands themselves are yours to record.
    /// - The engine's own objects that the commands use live until the submission finishes.
    pub unsafe fn record_raw<R>(
        &mut self,
        record: impl FnOnce(vk::CommandBuffer) -> R,
    ) -> Result<R> {
        in_call!(("record_raw"), {
            let guard = self.commands.device.gpu.keep_open()?;
            let pool = match &mut self.commands.list.pool {
                Some(pool) => pool,
                none => none.insert(self.commands.device.take_command_pool()?),
            };
            let commands = pool.begin()?;
            let result = record(commands);
            // SAFETY: by the contract the command buffer is still recording, outside any render
            // pass or query.
            unsafe { pool.end(commands) }?;
            drop(guard);
            self.push_raw(Some(commands));
            Ok(result)
        })
    }

    /// Runs a command buffer that the engine recorded itself at this point, with the uses declared
    /// since the last raw commands.
    ///
    /// # Safety
    /// - `command_buffer` is a primary command buffer that is valid to submit to this queue when
    ///   the encoder's commands are, and it lives until that submission finishes.
    /// - Its commands keep to the contract of [`record_raw`](Self::record_raw).
    pub unsafe fn execute_raw(&mut self, command_buffer: vk::CommandBuffer) {
        self.push_raw(Some(command_buffer));
    }

    /// Adds raw commands to the list, with the uses declared for them. With `None`, only the
    /// declarations take effect.
    pub(super) fn push_raw(&mut self, commands: Option<vk::CommandBuffer>) {
        let mut list = std::mem::take(&mut self.commands.list);
        self.move_declarations(Op::Raw(commands), &mut list);
        self.commands.list = list;
    }

    /// Ends the encoder for `submit_raw`. Returns the encoder's commands, and a separate list whose
    /// one command stands for the engine's own submits and has the declared uses.
    pub(crate) fn finish_for_engine(mut self) -> (EncodedCommands, CommandList) {
        let mut declared = CommandList::default();
        self.move_declarations(Op::RawSubmit, &mut declared);
        (self.commands, declared)
    }

    /// Adds `op` to `list` with all the declared uses, and clears the declarations.
    fn move_declarations(&mut self, op: Op, list: &mut CommandList) {
        self.declared_textures.iter().for_each(|used| _ = self.declared_at.remove(&used.id));
        // The overwritten mip levels go first, so that the use of the whole texture finds nothing
        // in them to zero.
        let textures = self.declared_overwrites.drain(..).chain(self.declared_textures.drain(..));
        list.push(op, self.declared_buffers.drain(..), textures);
    }
}

impl Buffer {
    /// The address of the buffer's first byte, for shaders. As with [`raw`](Self::raw), each use
    /// must still be declared.
    ///
    /// # Errors
    /// Unsupported, without [`buffer_device_address`](field@crate::Options::buffer_device_address).
    /// Validation, if the buffer is destroyed, has `MAP_READ` or `MAP_WRITE`, or was imported
    /// without the raw usage `SHADER_DEVICE_ADDRESS`. Device lost.
    pub fn device_address(&self) -> Result<vk::DeviceAddress> {
        let (device, location) = (&self.0.device, self.0.at(0));
        in_call!(("device_address of {}", self.0.label), {
            ensure!(
                device.gpu.device_address,
                Unsupported,
                "the device was made without the buffer_device_address option"
            );
            ensure!(
                self.vulkan_usage().contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS),
                Validation,
                "a mappable buffer has no address, and an imported one needs the raw usage \
                 SHADER_DEVICE_ADDRESS"
            );
            self.0.with_state(|buffer| {
                buffer.check_not_destroyed()?;
                let info = vk::BufferDeviceAddressInfo::default().buffer(location.buffer);
                // SAFETY: the feature is on, the block has the usage, and the lock keeps it alive.
                Ok(unsafe { device.gpu.device.get_buffer_device_address(&info) } + location.offset)
            })
        })
    }
}
