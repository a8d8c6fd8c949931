# A project of one LANGUAGE, which knows only the installed library.
cmake_minimum_required(VERSION 3.18)
project(user ${LANGUAGE})
find_package(fastkrig 0.1 REQUIRED)

if(LANGUAGE STREQUAL "Fortran")
  add_executable(user user.f90)
  target_link_libraries(user fastkrig::fortran)
else()
  set_source_files_properties(user.c PROPERTIES LANGUAGE ${LANGUAGE})
  add_executable(user user.c)
  target_link_libraries(user fastkrig::c)
endif()
