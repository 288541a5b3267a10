//! Loading the SPIR-V that build.rs makes.

use std::io::Cursor;

use anyhow::Result;
use ash::vk;

use super::Owned;

/// The compiled bytes of a file in shaders/, such as `spirv!("wave.comp")`.
macro_rules! spirv {
    ($name:literal) => {
        include_bytes!(concat!(env!("OUT_DIR"), "/", $name, ".spv")).as_slice()
    };
}
pub(crate) use spirv;

/// # Safety
/// The SPIR-V is valid for the device, which outlives the result.
pub unsafe fn shader_module(device: &ash::Device, spirv: &[u8]) -> Result<Owned<vk::ShaderModule>> {
    let words = ash::util::read_spv(&mut Cursor::new(spirv))?;
    let info = vk::ShaderModuleCreateInfo::default().code(&words);
    // SAFETY: by the contract. The GPU never uses a module itself.
    Ok(unsafe { Owned::new(device, device.create_shader_module(&info, None)?) })
}
