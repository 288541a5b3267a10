#version 450

// Bare positions, coloured by their height.

layout(binding = 0) uniform Camera {
    mat4 view_projection;
    vec3 eye;
};

layout(location = 0) in vec3 position;

layout(location = 0) out vec3 to_eye;
layout(location = 1) out vec3 smooth_normal;
layout(location = 2) out vec3 albedo;

const vec3 TROUGH = vec3(0.02, 0.03, 0.35);
const vec3 CREST = vec3(0.03, 0.65, 0.7);

void main() {
    to_eye = eye - position;
    smooth_normal = vec3(0.0);
    albedo = mix(TROUGH, CREST, smoothstep(-0.1, 0.12, position.y));
    gl_Position = view_projection * vec4(position, 1.0);
}
