#version 460
#extension GL_EXT_ray_tracing : require

// Reports the word in its record of the shader binding table, the instance, the triangle and the distance.

layout(shaderRecordEXT) buffer Record {
    uint word;
};
layout(location = 0) rayPayloadInEXT uvec4 report;

void main() {
    report = uvec4(word, gl_InstanceCustomIndexEXT, gl_PrimitiveID, round(gl_HitTEXT));
}
