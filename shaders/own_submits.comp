#version 450
#extension GL_EXT_samplerless_texture_functions : require

// Reports the frame that it was given, and the first texel of that frame's mip level.

layout(local_size_x = 1) in;

layout(binding = 0) uniform Frame {
    uint number;
    uint mip_level;
};
layout(binding = 1) writeonly buffer Result {
    uvec2 result;
};
layout(binding = 2) uniform texture2D ramp;

void main() {
    result = uvec2(number, round(texelFetch(ramp, ivec2(0), int(mip_level)).r * 255));
}
